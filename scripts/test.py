"""Run the tests on all cores. Further arguments go to pytest."""

import sys

import environment

if __name__ == "__main__":
    sys.exit(environment.run("test", "-m", "pytest", "-q", "-n", "logical", *sys.argv[1:]))
