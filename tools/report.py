"""The same as `airfusion report`."""

import sys

from airfusion_perception.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
