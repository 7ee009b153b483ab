"""What programs and users' files can rely on, as lines that can be compared between versions.

Run as a script it prints them, and so must work under the release too.
"""

import inspect
import typing

import typer

import fedlogit
from fedlogit.cli import build


def declared():
    commands = _commands(typer.main.get_command(build()), "fedlogit")
    return {*_python(), *commands, *_files()}


def json_keys(value, path):
    """The path of each key, with the type of its value unless that is null."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from json_keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, f"{path}[]")
    elif value is not None:
        yield f"{path}: {type(value).__name__}"


def _python():
    for name in fedlogit.__all__:
        thing = getattr(fedlogit, name)
        yield f"fedlogit.{name}"
        if inspect.isfunction(thing):
            yield from _arguments(f"fedlogit.{name}", thing)
        elif issubclass(thing, Exception):
            yield from (f"fedlogit.{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
    for name, member in inspect.getmembers(fedlogit.Result):
        if not name.startswith("_") or name == "_repr_html_":
            yield f"Result.{name}"
            yield from _arguments(f"Result.{name}", member) if callable(member) else ()


def _arguments(name, function):
    yield f"{name}()"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind == each.VAR_KEYWORD:
            (options,) = typing.get_args(typing.get_type_hints(function)[each.name])
            yield from (f"{name}({option}=)" for option in options.__annotations__)
        else:
            yield f"{name}({each.name}=)"
            yield from [f"{name}({each.name} at {place})"] * (each.kind != each.KEYWORD_ONLY)
            yield from [f"{name}({each.name} optional)"] * (each.default is not each.empty)


def _commands(command, name):
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for place, each in enumerate(arguments):
        yield f"{name} ARGUMENT{place + 1}"
        yield from [f"{name} ARGUMENT{place + 1}..."] * (each.nargs == -1)
    for each in command.params:
        for flag in () if each in arguments else (*each.opts, *each.secondary_opts):
            yield f"{name} {flag}{'' if each.is_flag else ' VALUE'}"
            yield from [f"{name} [{flag}]"] * (not each.required)
    for inner, each in getattr(command, "commands", {}).items():
        yield from _commands(each, f"{name} {inner}")


def _files():
    from fedlogit import api

    for kind in "Study", "Policy", "DataSettings":
        yield from _fields(getattr(api, kind), kind)


def _fields(annotation, path):
    for name, field in getattr(annotation, "model_fields", {}).items():
        yield f"{path}.{field.alias or name}"
        yield from _fields(field.annotation, f"{path}.{field.alias or name}")
    for inner in typing.get_args(annotation):
        if typing.get_origin(annotation) is typing.Literal:
            yield f"{path} = {inner!r}"
        else:
            yield from _fields(inner, path)


if __name__ == "__main__":
    print(*sorted(declared()), sep="\n")
