"""Answers for `export qcdml`, and ILDG's schemas to judge what it writes."""

from functools import cache

from lxml import etree

OF_THE_ENSEMBLE = {
    "grid": "ldg",
    "collaboration": "RC*",
    "project": "qcd & qed",
    "licence": "https://creativecommons.org/licenses/by/4.0/",
    "glossary": "https://example.org/glossary.pdf",
    "participant": "Ünë <Person>",
    "institution": "An institute",
    "algorithm": "RHMC",
    "algorithm_reference": "A paper",
    "exact": "yes",
}
MACHINE = {"machine": "cluster", "machine_institution": "A centre", "machine_type": "x86"}
ANSWERS = OF_THE_ENSEMBLE | MACHINE | {"code": "openQ*D", "code_version": "1.1", "code_date": "2021-03-31"}


def options(answers):
    return [word for key, value in answers.items() for word in ("--" + key.replace("_", "-"), value)]


@cache
def _schema(file):
    return etree.XMLSchema(etree.parse(file))


def validated(reference, path):
    """The root, without the namespaces, which the schema has checked."""
    root = etree.parse(path).getroot()
    kind = "Ensemble" if root.tag.endswith("markovChain") else "Config"
    _schema(reference / "exchange" / "qcdml" / f"QCDml{kind}2.0.0.xsd").assertValid(root)
    for element in root.iter(etree.Element):
        element.tag = etree.QName(element).localname
    return root


def parameters_of(root):
    return {x.findtext("name"): x.findtext("value") for x in root.iterfind("algorithm/parameters/parameter")}
