import subprocess
import sys

SCRIPT = r"""
import logging
from runtime.process import start_logging
start_logging()
logging.getLogger("controller").info("Commanding %s", "main\nERROR \x1b[2J\u2028")
"""


def test_a_name_cannot_split_a_line_of_the_log():
    logged = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True).stderr
    assert logged.partition(" ")[2] == "INFO Commanding main ERROR  [2J \n"
