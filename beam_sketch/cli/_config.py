"""From a Beam YAML file to a pipeline.

Checks on a config that Beam YAML makes late, vaguely or not at all.
"""

import inspect
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
import jinja2
import jinja2.meta
import yaml
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.yaml import yaml_provider, yaml_transform
from apache_beam.yaml.yaml_utils import SafeLineLoader

from beam_sketch import io, transforms
from beam_sketch.cli._launch import configure_filesystems, create_pipeline
from beam_sketch.cli._logs import say
from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.readers._paths import find_files
from beam_sketch.readers._streams import guard_read, open_native

_TOP = ("pipeline", "providers", "options", "tests", "template")
_TRANSFORM = (
    *("type", "name", "config", "input", "output", "windowing", "resource_hints", "input_type"),
    *("transforms", "source", "sink", "extra_transforms"),
)
_LENGTHS = ("size", "period", "offset", "gap")


def check_config(text: str, ours: Mapping[str, Any]) -> str:
    """Refuse a misspelt or repeated key with its line. Returns the text, with days as hours."""
    root = yaml.compose(text, yaml.SafeLoader)
    top = _keys(root, "key", _TOP)
    if "pipeline" not in top:
        raise yaml.YAMLError("a config needs the key 'pipeline'")
    if "options" in top:
        _keys(top["options"], "option", PipelineOptions([]).get_all_options())
    days = list(_check_transform(top["pipeline"], ours, depth=0))
    # Beam YAML's "d" is 12 hours. The days meant are written out, from the end of the text back.
    for node in sorted(set(days), key=lambda node: -node.start_mark.index):
        hours = f"{float(node.value[:-1]) * 24:f}".rstrip("0").rstrip(".") + "h"
        say(f"warning: read {node.value} as {hours}; write that, as Beam YAML's own d is 12 hours")
        text = text[: node.start_mark.index] + hours + text[node.end_mark.index :]
    return text


def _fault(node: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node and node.start_mark)


def _keys(node: Any, what: str, known: Iterable[str] | None) -> dict[str, Any]:
    if not isinstance(node, yaml.MappingNode):
        raise _fault(node, "expected keys with values here")
    found: dict[str, Any] = {}
    for key, value in node.value:
        name = str(key.value)
        if name in found:
            raise _fault(key, f"the {what} {name!r} is given twice")
        if known is not None and name not in known and name != "<<":
            raise _fault(key, str(unknown_name_error(what, name, known)))
        found[name] = value
    return found


def _check_transform(node: Any, ours: Mapping[str, Any], depth: int) -> Iterator[Any]:
    if depth > 32:
        raise _fault(node, "transforms nest more than 32 deep")
    spec = _keys(node, "key", None)
    kind = str(spec["type"].value) if "type" in spec else "composite"
    config = _keys(spec["config"], "key", None) if "config" in spec and spec["config"].value else {}
    if config or kind in ("composite", "chain"):
        _keys(node, "key", _TRANSFORM)
    if kind in ours:
        arguments = set(inspect.signature(ours[kind]).parameters)
        # Beam lets arguments stand beside the type where there is no config.
        allowed = ["output_schema"] if config else _TRANSFORM
        _keys(spec["config"] if config else node, "argument", [*sorted(arguments), *allowed])
    for windowing in (spec.get("windowing"), config.get("windowing")):
        if isinstance(windowing, yaml.MappingNode):
            lengths = _keys(windowing, "key", ("type", *_LENGTHS)).values()
            yield from (n for n in lengths if re.fullmatch(r"\d+\.?\d*d", str(n.value)))
    for name in ("transforms", "extra_transforms", "source", "sink"):
        if name in spec and kind in ("composite", "chain"):
            inner = spec[name]
            for child in inner.value if isinstance(inner, yaml.SequenceNode) else [inner]:
                yield from _check_transform(child, ours, depth + 1)


def list_our_transforms() -> dict[str, Any]:
    """Every public transform, by its name in YAML."""
    public = {name: getattr(module, name) for module in (transforms, io) for name in dir(module)}
    return {
        name: value
        for name, value in public.items()
        if isinstance(value, type) and issubclass(value, beam.PTransform)
    }


def build_pipeline(path: str, variables: Mapping[str, Any], flags: list[str], scratch: str) -> Any:
    configure_filesystems(flags)
    try:
        text = _render_template(_text(path), variables, os.path.dirname(path))
        ours = list_our_transforms()
        text = check_config(text, ours)
        spec = yaml.load(text, Loader=SafeLineLoader)
    except jinja2.TemplateSyntaxError as error:
        raise ParameterError(f"{path}, line {error.lineno}: {error.message}") from None
    except jinja2.UndefinedError as error:
        raise ParameterError(f"{path}: {error}; give it with --set NAME=VALUE") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ParameterError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, jinja2.TemplateError) as error:
        raise ParameterError(f"{path}: {' '.join(str(error).split())}") from None

    # Options on the command line win over those in the file.
    options = PipelineOptions(flags)
    given = options.get_all_options(drop_default=True)
    stated = SafeLineLoader.strip_metadata(spec.get("options") or {})
    options = PipelineOptions(flags, **{k: v for k, v in stated.items() if k not in given})
    pipeline = create_pipeline(options, scratch)
    try:
        providers = yaml_provider.merge_providers(yaml_provider.InlineProvider(ours))
        yaml_transform.expand_pipeline(pipeline, spec, providers, pipeline_path=path)
    except Exception as error:
        reason = " ".join(str(getattr(error, "message", error)).split())
        # Beam repeats this for each transform around the one at fault.
        reason = re.sub(r"^(Error applying transform [^:]*: )+(?=Error app|Invalid tr)", "", reason)
        raise ParameterError(f"{path}: {reason}") from error
    return pipeline


def _text(path: str) -> str:
    file, *others = find_files([path])
    if others or file.size > 2**24:
        raise ParameterError(f"{path} is not one config file")
    with guard_read(file), open_native(file) as stream:
        data: bytes = stream.read()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise ParameterError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _render_template(template: str, variables: Mapping[str, Any], folder: str) -> str:
    # Beam drops the comments at the top, which would shift every line number.
    heading = re.match(r"(?:[ \t]*(?:#.*)?\n)*", template)
    assert heading is not None
    body = template[heading.end() :]
    blank = "\n" * heading[0].count("\n")
    parsed = jinja2.Environment().parse(blank + body)
    if not any(jinja2.meta.find_referenced_templates(parsed)):
        used = jinja2.meta.find_undeclared_variables(parsed)
        for name in sorted(variables.keys() - used):
            raise unknown_name_error("variable", name, sorted(used))
    return blank + str(yaml_transform.expand_jinja(body, variables, [folder]))
