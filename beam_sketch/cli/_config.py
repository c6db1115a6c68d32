"""Building a pipeline from a Beam YAML file.

The file is first checked for the mistakes that Beam YAML reports late, vaguely or not at all. Every
step keeps the file's lines where they are, so that an error can give the line that the user sees.

The checks work on YAML's *nodes*, which know their place in the text. A *composite* or a *chain* is
a transform that is made of others.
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

_TOP_LEVEL_KEYS = ("pipeline", "providers", "options", "tests", "template")
_TRANSFORM_KEYS = (
    *("type", "name", "config", "input", "output", "windowing", "resource_hints", "input_type"),
    *("transforms", "source", "sink", "extra_transforms"),
)
# The keys under which a composite or chain holds further transforms.
_CHILD_KEYS = ("transforms", "extra_transforms", "source", "sink")
_WINDOWING_KEYS = ("type", "size", "period", "offset", "gap")
# This key copies in the keys of another mapping, and is allowed anywhere.
_YAML_MERGE_KEY = "<<"
_DAYS = re.compile(r"\d+\.?\d*d")
# Margins far above any real config. A YAML alias can make a transform contain itself.
_MAX_DEPTH = 32
_MAX_CONFIG_BYTES = 2**24


def build_pipeline(
    path: str, variables: Mapping[str, Any], beam_flags: list[str], scratch_folder: str
) -> beam.Pipeline:
    """Build the pipeline of a config file, whose Jinja variables have these values."""
    configure_filesystems(beam_flags)
    our_transforms = list_our_transforms()
    spec = _load_config(path, variables, our_transforms)

    # Options on the command line win over those in the file.
    flag_options = PipelineOptions(beam_flags).get_all_options(drop_default=True)
    # Beam's loader adds keys to each mapping, such as its line, which are no options.
    file_options = SafeLineLoader.strip_metadata(spec.get("options") or {})
    other_options = {name: file_options[name] for name in file_options if name not in flag_options}
    pipeline = create_pipeline(PipelineOptions(beam_flags, **other_options), scratch_folder)
    try:
        providers = yaml_provider.merge_providers(yaml_provider.InlineProvider(our_transforms))
        yaml_transform.expand_pipeline(pipeline, spec, providers, pipeline_path=path)
    except Exception as error:
        reason = " ".join(str(getattr(error, "message", error)).split())
        # Beam repeats this for each transform around the one at fault.
        reason = re.sub(r"^(Error applying transform [^:]*: )+(?=Error app|Invalid tr)", "", reason)
        raise ParameterError(f"{path}: {reason}") from error
    return pipeline


def list_our_transforms() -> dict[str, Any]:
    """Return every public transform, by its name in YAML."""
    public = {name: getattr(module, name) for module in (transforms, io) for name in dir(module)}
    return {
        name: value
        for name, value in public.items()
        if isinstance(value, type) and issubclass(value, beam.PTransform)
    }


def _load_config(path: str, variables: Mapping[str, Any], our_transforms: Mapping[str, Any]) -> Any:
    """Read, fill in, check and parse a config. Any mistake in it raises `ParameterError`."""
    try:
        text = _render_template(_read_text(path), variables, os.path.dirname(path))
        day_lengths = _validate_config(text, our_transforms)
        return yaml.load(_write_days_as_hours(text, day_lengths), Loader=SafeLineLoader)
    except jinja2.TemplateSyntaxError as error:
        raise ParameterError(f"{path}, line {error.lineno}: {error.message}") from None
    except jinja2.UndefinedError as error:
        raise ParameterError(f"{path}: {error}; give it with --set NAME=VALUE") from None
    except yaml.MarkedYAMLError as error:
        # YAML counts lines from 0.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ParameterError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, jinja2.TemplateError) as error:
        raise ParameterError(f"{path}: {' '.join(str(error).split())}") from None


def _read_text(path: str) -> str:
    file, *other_files = find_files([path])
    if other_files or file.size > _MAX_CONFIG_BYTES:
        raise ParameterError(f"{path} is not one config file")
    with guard_read(file), open_native(file) as stream:
        data: bytes = stream.read()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise ParameterError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _render_template(template: str, variables: Mapping[str, Any], folder: str) -> str:
    """Fill in the Jinja variables, and refuse one that the template does not use.

    `folder` is where Jinja looks for the templates that this one includes.
    """
    # Beam drops the comments at the top, which would shift every line number.
    comments = re.match(r"(?:[ \t]*(?:#.*)?\n)*", template)
    assert comments is not None
    body = template[comments.end() :]
    blank_lines = "\n" * comments[0].count("\n")
    parsed = jinja2.Environment().parse(blank_lines + body)
    # A template that this one includes may use any variable.
    if not any(jinja2.meta.find_referenced_templates(parsed)):
        used_names = jinja2.meta.find_undeclared_variables(parsed)
        unused_names = variables.keys() - used_names
        if unused_names:
            raise unknown_name_error("variable", min(unused_names), sorted(used_names))
    return blank_lines + str(yaml_transform.expand_jinja(body, variables, [folder]))


def _validate_config(text: str, our_transforms: Mapping[str, Any]) -> set[yaml.Node]:
    """Refuse a misspelt or repeated key. Return the nodes that give a window's length in days."""
    sections = _read_mapping(yaml.compose(text, yaml.SafeLoader), "key", _TOP_LEVEL_KEYS)
    if "pipeline" not in sections:
        raise yaml.YAMLError("a config needs the key 'pipeline'")
    if "options" in sections:
        _read_mapping(sections["options"], "option", PipelineOptions([]).get_all_options())
    return set(_validate_transform(sections["pipeline"], our_transforms, depth=0))


def _validate_transform(
    node: yaml.Node, our_transforms: Mapping[str, Any], depth: int
) -> Iterator[yaml.Node]:
    """Check a transform and those inside it, and yield their windows' lengths that are in days."""
    if depth > _MAX_DEPTH:
        raise _make_error(node, f"transforms nest more than {_MAX_DEPTH} deep")
    spec = _read_mapping(node, "key")
    type_name = str(spec["type"].value) if "type" in spec else "composite"
    is_composite = type_name in ("composite", "chain")
    has_config = "config" in spec and spec["config"].value
    config = _read_mapping(spec["config"], "key") if has_config else {}
    # These calls of `_read_mapping` are only for its errors. Without a config, another transform's
    # arguments may stand among the keys, so those cannot be checked.
    if config or is_composite:
        _read_mapping(node, "key", _TRANSFORM_KEYS)
    if type_name in our_transforms:
        arguments = sorted(inspect.signature(our_transforms[type_name]).parameters)
        if config:
            _read_mapping(spec["config"], "argument", [*arguments, "output_schema"])
        else:
            # Beam lets arguments stand beside the type where there is no config.
            _read_mapping(node, "argument", [*arguments, *_TRANSFORM_KEYS])
    for windowing in (spec.get("windowing"), config.get("windowing")):
        if isinstance(windowing, yaml.MappingNode):
            settings = _read_mapping(windowing, "key", _WINDOWING_KEYS).values()
            yield from (setting for setting in settings if _DAYS.fullmatch(str(setting.value)))
    if is_composite:
        for inner in (spec[key] for key in _CHILD_KEYS if key in spec):
            children = inner.value if isinstance(inner, yaml.SequenceNode) else [inner]
            for child in children:
                yield from _validate_transform(child, our_transforms, depth + 1)


def _read_mapping(
    node: yaml.Node | None, noun: str, known_keys: Iterable[str] | None = None
) -> dict[str, yaml.Node]:
    """Return a mapping's values by key, and refuse a key that repeats or is not a known one.

    `noun` is what an error calls a key. With `known_keys` None, any key is allowed.
    """
    if not isinstance(node, yaml.MappingNode):
        raise _make_error(node, "expected keys with values here")
    values: dict[str, yaml.Node] = {}
    for key_node, value_node in node.value:
        key = str(key_node.value)
        if key in values:
            raise _make_error(key_node, f"the {noun} {key!r} is given twice")
        if known_keys is not None and key not in known_keys and key != _YAML_MERGE_KEY:
            raise _make_error(key_node, str(unknown_name_error(noun, key, known_keys)))
        values[key] = value_node
    return values


def _make_error(node: yaml.Node | None, problem: str) -> yaml.MarkedYAMLError:
    """Make an error at a node, whose line `_load_config` reports. None is for an empty file."""
    mark = None if node is None else node.start_mark
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _write_days_as_hours(text: str, day_lengths: Iterable[yaml.Node]) -> str:
    """Rewrite a length such as 1d as 24h, with a warning, since Beam YAML's "d" is 12 hours."""
    # Working from the end of the text back keeps the places of the other nodes right.
    for node in sorted(day_lengths, key=lambda node: -node.start_mark.index):
        days = float(node.value.removesuffix("d"))
        hours = f"{days * 24:f}".rstrip("0").rstrip(".") + "h"
        say(f"warning: read {node.value} as {hours}; write that, as Beam YAML's own d is 12 hours")
        text = text[: node.start_mark.index] + hours + text[node.end_mark.index :]
    return text
