"""Lets ``python -m bayespcm`` run the command line."""

from bayespcm.cli.app import app

app(prog_name="bayespcm")
