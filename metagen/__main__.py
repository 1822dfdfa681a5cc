"""`python -m metagen`, which is also how torchrun starts the command."""

from metagen.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
