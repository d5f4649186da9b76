import sys

from scalcg_xp._cli import main

sys.exit(main())
