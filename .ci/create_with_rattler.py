"""Make an environment from conda-forge without conda: `python create_with_rattler.py FOLDER PACKAGE...`.

This runs on the system's Python, which may be older than the one that egr-fem needs.
"""

import asyncio
import sys

import rattler


async def create(prefix, packages):
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], packages, virtual_packages=machine)
    await rattler.install(records, prefix, execute_link_scripts=True, show_progress=False)


asyncio.run(create(sys.argv[1], sys.argv[2:]))
