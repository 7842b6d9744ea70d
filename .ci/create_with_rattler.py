"""Make an environment from conda-forge without conda: `python create_with_rattler.py FOLDER PACKAGE...`.

This runs on the system's Python, which may be older than the one that egr-fem needs.
"""

import asyncio
import sys

import rattler


async def create(prefix, packages):
    machine = rattler.VirtualPackage.detect()
    # Strict parsing, which `solve` applies to text, refuses conda's form name=version=build.
    specifications = [rattler.MatchSpec(package, strict=False) for package in packages]
    records = await rattler.solve(["conda-forge"], specifications, virtual_packages=machine)
    await rattler.install(records, prefix, execute_link_scripts=True, show_progress=False)


asyncio.run(create(sys.argv[1], sys.argv[2:]))
