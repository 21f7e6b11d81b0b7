"""`python -m pipeline` is the `sere` command."""

from pipeline._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
