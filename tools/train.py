"""The same as `airfusion train`."""

import sys

from airfusion_perception.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
