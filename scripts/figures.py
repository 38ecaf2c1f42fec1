"""Every paper's figures and claims, in output/papers. Takes a paper's name, and --engine."""

import sys

import environment

if __name__ == "__main__":
    command = ["reproduce", "--out", "output/papers", *sys.argv[1:]]
    print("pybridge", *command, flush=True)
    sys.exit(environment.run("", "-m", "pybridge", *command))
