"""List what a program may rely on, a line each: names, members, arguments, columns and flags.

To record the surface of a release, run `python -m tests.released.surface > surface.txt`.
"""

import inspect
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import pandas as pd
import typer

import jaxcop as jc
from jaxcop.cli.app import app

# Study and Mixture inherit much from their libraries, so their own members are listed by name.
STUDY_MEMBERS = ("seed", "families", "strategy", "rule", "models", "count", "expand", "from_toml")
MIXTURE_MEMBERS = ("weights", "components", "batch_shape", "categories", "sample")
# Every named tuple has these, and no program should rely on a result being one.
TUPLE_METHODS = ("count", "index")


def signature_lines(name: str, function: Callable[..., object]) -> Iterator[str]:
    """The function's name, then the name, position and default of each argument."""
    yield name
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.KEYWORD_ONLY:
            yield f"{name}({argument.name})"
        else:
            yield f"{name}({argument.name} at {position})"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}={argument.default!r})"


def member_lines(name: str, instance: object, private: tuple[str, ...] = ()) -> Iterator[str]:
    """The public attributes and methods of an object, then the columns of its table."""
    for member in dir(instance):
        if member.startswith("_") or member in TUPLE_METHODS or member in private:
            continue
        value = getattr(instance, member)
        if inspect.isroutine(value):
            yield from signature_lines(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"
    if hasattr(instance, "to_frame"):
        for column in instance.to_frame():
            yield f"{name}.to_frame()[{column}]"


def named_member_lines(name: str, instance: object, members: tuple[str, ...]) -> list[str]:
    """Those of the given members that the object has."""
    return [f"{name}.{member}" for member in members if hasattr(instance, member)]


def exported_lines() -> Iterator[str]:
    """The functions and classes that the package exports."""
    for name in jc.__all__:
        exported = getattr(jc, name)
        if name == "Study":
            yield name  # Its arguments are the keys of a study file.
        elif callable(exported):
            yield from signature_lines(name, exported)


def object_lines(folder: Path) -> Iterator[str]:
    """The members of a small example of each object that the package hands out."""
    model = jc.Mixture([0.5, 0.5], jc.Normal([0, 1]))
    block = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, 1]}
    study = jc.Study(families="gaussian", models=[block])
    x, y = model.sample(jax.random.key(0), 60)
    fitted = jc.fit(x, y, "gaussian")
    table = pd.DataFrame({"x": x, "y": y})

    yield from named_member_lines("Study", study, STUDY_MEMBERS)
    yield from named_member_lines("Mixture", model, MIXTURE_MEMBERS)
    yield from member_lines("Copula", fitted.best, private=("definition",))
    yield from member_lines("fit()", fitted)
    yield from member_lines("fit_many()", jc.fit_many([x], [y], "gaussian"))
    yield from member_lines("polyserial()", jc.polyserial(x, y))
    yield from member_lines("project()", jc.project(model, "gaussian"))
    yield from member_lines("EmpiricalBeta", jc.EmpiricalBeta.from_mixed(x, y))
    yield from member_lines("adequacy()", jc.adequacy(x, y, fitted.best, replicates=19))
    yield from member_lines("conditional_qq()", jc.conditional_qq(x, y, fitted.best))
    yield from member_lines("screen()", jc.screen(table, "gaussian"))
    yield from member_lines("sweep()", jc.sweep(study, folder))
    yield from member_lines("SplineCopula", jc.SplineCopula.from_mixed(x, y))
    yield from member_lines("fit_vine()", jc.fit_vine(table, "y", "gaussian"))
    risk = jc.estimation_risk(model, n=[60], estimators=["gaussian"], replicates=2)
    yield from member_lines("estimation_risk()", risk)


def command_lines() -> Iterator[str]:
    """The arguments and flags of each command."""
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in [*parameter.opts, *parameter.secondary_opts]:
                yield f"jaxcop {name} {flag}"


def list_surface(folder: Path) -> list[str]:
    """Every line of the surface. A small sweep is written to `folder`, which must be empty."""
    return [*exported_lines(), *object_lines(folder), *command_lines()]


if __name__ == "__main__":
    jc.enable_compile_cache()
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(list_surface(Path(scratch))))
