"""The same as `airfusion score`."""

import sys

from airfusion_perception.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["score", *sys.argv[1:]]))
