"""`python -m aoi_fast`, the same as `aoi-fast`."""

from ._cli.app import main

if __name__ == "__main__":
    main()
