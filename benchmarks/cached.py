"""Run a script with the compilation cache, which jobs share: python cached.py SCRIPT [WORD ...]"""

import runpy
import sys

import jaxmc

if __name__ == "__main__":
    jaxmc.enable_cache()
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
