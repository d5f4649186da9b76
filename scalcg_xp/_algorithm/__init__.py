"""The optimization itself, on host scalars. Nothing here touches an array."""
