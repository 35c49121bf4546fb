"""Each public function and class explains itself, with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import csi_gpu

PUBLIC = {
    name: value
    for module in (csi_gpu, csi_gpu.analysis, csi_gpu.phantoms)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner().run(example, out=report.append)
    assert tried > 1
    assert not failed, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_field_is_described(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    described = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^    ([\w*, ]+): ", text))))
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        names = [*(field.name for field in fields), *getattr(value, "_fields", ())]
        names = [x.removesuffix("_std") if x not in described else x for x in names]
    else:
        signature = inspect.signature(value)
        names = signature.parameters
        assert ("\nReturns:\n" in text) == (signature.return_annotation not in (None, "None"))
    assert {x for x in names if not x.startswith("_")} <= described
