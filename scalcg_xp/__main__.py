import sys

from scalcg_xp._frontends.cli import main

sys.exit(main())
