"""`python -m pipeline` is the `sere` command."""

from pipeline._cli import console

if __name__ == "__main__":
    raise SystemExit(console())
