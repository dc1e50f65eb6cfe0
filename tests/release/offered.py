"""Everything that a program may rely on, a line each."""

import inspect

import typer

import qsweep
from qsweep.cli import app
from qsweep.service import exploring, routes


def interface():
    for name in qsweep.__all__:
        yield name
        thing = getattr(qsweep, name)
        if hasattr(thing, "model_fields"):
            for key, field in thing.model_fields.items():
                yield f"{name}.{key}"
                yield from [f"{name}.{key} is optional"] * (not field.is_required())
        elif inspect.isfunction(thing):
            yield from arguments(name, thing)
    for name, method in inspect.getmembers(qsweep.Client, inspect.isfunction):
        yield from arguments(f"Client.{name}", method) if name[0] != "_" else ()
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"qsweep {name} {flag}" for each in command.params for flag in each.opts)
    page = [each for each in exploring.router.routes if not each.path.startswith("/explore")]
    for route in (*routes.router.routes, *page):
        for verb in route.methods:
            yield f"{verb} {route.path}"
            yield from (f"{verb} {route.path} {each.name}" for each in route.dependant.query_params)


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        yield from [f"{name}({each.name} at {place})"] * (each.kind is each.POSITIONAL_OR_KEYWORD)
        yield from [f"{name}({each.name} is optional)"] * (each.default is not each.empty)
