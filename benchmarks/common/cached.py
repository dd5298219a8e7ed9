"""Run a module with the compilation cache, which jobs share. Its name is the first argument."""

import runpy
import sys

import jaxmc

if __name__ == "__main__":
    jaxmc.enable_cache()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
