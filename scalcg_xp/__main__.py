import sys

from scalcg_xp._front.cli import main

sys.exit(main())
