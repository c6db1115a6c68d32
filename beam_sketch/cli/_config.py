"""From a Beam YAML file to a pipeline."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import apache_beam as beam
import jinja2
import jinja2.meta
import yaml
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.yaml import yaml_provider, yaml_transform
from apache_beam.yaml.yaml_utils import SafeLineLoader

from beam_sketch import io, transforms
from beam_sketch.cli._beam_options import configure_filesystems
from beam_sketch.cli._config_check import check_config
from beam_sketch.cli._launch import new_pipeline
from beam_sketch.core._errors import ParameterError, unknown_name
from beam_sketch.io._paths import find_files
from beam_sketch.io._streams import open_native, reading


def our_transforms() -> dict[str, Any]:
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
        text = _rendered(_text(path), variables, os.path.dirname(path))
        ours = our_transforms()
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
    pipeline = new_pipeline(options, scratch)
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
    with reading(file), open_native(file) as stream:
        data: bytes = stream.read()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise ParameterError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _rendered(template: str, variables: Mapping[str, Any], folder: str) -> str:
    # Beam drops the comments at the top, which would shift every line number.
    heading = re.match(r"(?:[ \t]*(?:#.*)?\n)*", template)
    assert heading is not None
    body = template[heading.end() :]
    blank = "\n" * heading[0].count("\n")
    parsed = jinja2.Environment().parse(blank + body)
    if not any(jinja2.meta.find_referenced_templates(parsed)):
        used = jinja2.meta.find_undeclared_variables(parsed)
        for name in sorted(variables.keys() - used):
            raise unknown_name("variable", name, sorted(used))
    return blank + str(yaml_transform.expand_jinja(body, variables, [folder]))
