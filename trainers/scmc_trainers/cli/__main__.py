import sys

from scmc_trainers.cli import main

sys.exit(main())
