"""The same as `airfusion reproduce`."""

import sys

from airfusion_perception.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
