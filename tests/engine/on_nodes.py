"""Run parspm commands all at once, each as if on the node that is named with it, and print their exit codes.

    python on_nodes.py '[["node1", "run", "job.toml"], ["node2", "FLOCK_ERRNO=524", "run", "job.toml"], ...]'

They are forked after the imports, which would otherwise cost a second each and spread their starts.
"""

import json
import multiprocessing
import os
import socket
import sys

import parspm.engine.runner
import parspm.report.tables
from parspm.cli import main


def element(node, words, barrier):
    socket.gethostname = lambda: node
    os.environ["FLOCK_NODE"] = node
    while "=" in words[0]:
        os.environ.update([words.pop(0).split("=")])
    barrier.wait()
    sys.exit(main(words))


if __name__ == "__main__":
    commands, context = json.loads(sys.argv[1]), multiprocessing.get_context("fork")
    if "WARM_WITH" in os.environ:  # loading a model's machine code is as slow as the imports
        parspm.run(os.environ["WARM_WITH"], backend="serial")
    barrier = context.Barrier(len(commands))
    processes = [context.Process(target=element, args=(node, words, barrier)) for node, *words in commands]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    print(json.dumps([process.exitcode for process in processes]))
