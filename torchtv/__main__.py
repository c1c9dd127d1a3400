"""Lets `python -m torchtv` and `torchrun -m torchtv` run the command line."""

from torchtv.cli import main

if __name__ == "__main__":
    main()
