"""Learning a metric from the steps of a run, whatever its kind."""
