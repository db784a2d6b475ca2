"""The same as `airfusion compare`."""

import sys

from airfusion_perception.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]]))
