"""`mixloom help` and `mixloom plugins`: what is loaded, and how to call it."""

import inspect
import textwrap
from dataclasses import replace

import click

from mixloom.cli.common import printable, with_registry
from mixloom.distributions.parametric.family import Family
from mixloom.errors import ModelError, suggest
from mixloom.expressions.functions import FUNCTIONS
from mixloom.expressions.names import callable_names, look_up
from mixloom.registry import active_registry
from mixloom.registry.plugins import KINDS
from mixloom.steps.docstrings import Docstring
from mixloom.steps.step import Step, find_step


@click.command("help")
@click.argument("name", required=False)
@with_registry
def help_(name: str | None) -> None:
    """List the steps, or describe one step, family or command."""
    registry, context = active_registry(), click.get_current_context().find_root()
    commands = getattr(context.command, "commands", {})
    if name is None:
        click.echo("Steps, for `use:` in a workflow:")
        for each in sorted(registry.steps):
            click.echo(printable(f"  {each:<18} {find_step(each).summary}"))
        click.echo("\n" + _listed("In expressions", sorted(callable_names())))
        click.echo("\n`mixloom help NAME` says more; `mixloom --help` lists the commands.")
    elif name in registry.steps:
        click.echo(printable(_step_help(find_step(name))))
    elif name in callable_names():
        click.echo(printable(_function_help(name)))
    elif name in commands:
        click.echo(commands[name].get_help(click.Context(commands[name], context, info_name=name)))
    else:
        known = [*registry.steps, *callable_names(), *commands]
        raise ModelError(f"nothing is called {name!r}.{suggest(name, known)}")


def _step_help(step: Step) -> str:
    lines = [f"{step.name}: {step.description}", "", "Arguments:"]
    for parameter in step.parameters.values():
        default = "required" if parameter.required else f"default {parameter.default_text}"
        lines.append(f"  {parameter.name} ({parameter.type_text}; {default})")
        lines += textwrap.wrap(
            parameter.description, 96, initial_indent=" " * 6, subsequent_indent=" " * 6
        )
    return "\n".join(lines)


def _function_help(name: str) -> str:
    function = look_up(name)
    if isinstance(function, Family):
        domains = [
            f"  {key} is {domain.description}" for key, domain in function.parameters.items()
        ]
        heading = f"{name}({', '.join(function.parameters)}): {function.description}"
        return "\n".join(
            [heading, "", *domains, *[f"  and {function.condition}"] * bool(function.condition)]
        )
    usage = f"{name}({', '.join(inspect.signature(function).parameters)})"
    if name in FUNCTIONS:
        return f"{usage}: as in numpy or scipy.special."
    return f"{usage}: {replace(Docstring.of(function), example='')}"


@click.command()
@with_registry
def plugins() -> None:
    """List the loaded plugins, and what each registers."""
    registry = active_registry()
    sound = list(registry.needs)  # which imports them all
    entries = [*registry.laws.values(), *registry.steps.values()]
    entries += [entry for entry in registry.offers if entry.kind == "routes"]
    for plugin in sound:
        click.echo(printable(plugin))
        for kind in KINDS:
            if names := sorted(e.name for e in entries if (e.plugin, e.kind) == (plugin, kind)):
                click.echo(_listed(f"  {kind}", names))
    for plugin, reason in registry.broken.items():
        click.echo(printable(f"{plugin}\n  not loaded: {reason}"))


def _listed(label: str, names: list[str]) -> str:
    return textwrap.fill(f"{label}: {', '.join(names)}", 100, subsequent_indent="    ")
