import sys

from symstat.cli import main

sys.exit(main())
