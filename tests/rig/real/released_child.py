"""Runs the released code for `released.py`: `released_child.py FOLDER command WORD...`, or `FOLDER laptop`."""

import ast
import asyncio
import contextlib
import inspect
import os
import pickle
import sys

import msgspec


def use_released(folder):
    sys.path.insert(0, folder)
    os.environ["PYTHONPATH"] = folder  # for the processes that a server starts
    sys.dont_write_bytecode = False  # so that only the first process compiles it
    sys.modules["pyfuse3"] = None  # the release must run where that is not installed


def expect_released(folder):
    files = [getattr(module, "__file__", None) for name, module in sys.modules.items() if name.startswith("roamfs.")]
    assert files and all(file and file.startswith(folder + os.sep) for file in files), files


async def evaluate(script, names):
    async def run(tree, mode):
        code = compile(tree, "<script>", mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        value = eval(code, names)
        return await value if code.co_flags & inspect.CO_COROUTINE else value

    tree = ast.parse(script)
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    await run(tree, "exec")
    return await run(ast.Expression(last), "eval") if last else None


async def laptop(folder):
    from roamfs.actors.client import ROOT, Client, Options
    from roamfs.ops.logs import LogSettings

    LogSettings("json", "info").apply()
    names = {"ROOT": ROOT, "Client": Client, "Options": Options, "asyncio": asyncio}
    names["closing"] = contextlib.AsyncExitStack()
    while True:
        script, more = await asyncio.to_thread(pickle.load, sys.stdin.buffer)
        names |= more
        try:
            answer = msgspec.to_builtins(await evaluate(script, names), builtin_types=[bytes]), None
        except OSError as error:
            answer = None, OSError(error.errno, str(error))
        expect_released(folder)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()


def command(folder, words):
    from roamfs.ops.cli import main

    expect_released(folder)
    sys.argv[1:] = words
    main()


if __name__ == "__main__":
    folder, role, *words = sys.argv[1:]
    use_released(folder)
    if role == "laptop":
        asyncio.run(laptop(folder))
    else:
        command(folder, words)
