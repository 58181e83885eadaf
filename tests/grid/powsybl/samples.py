"""Cases from the installed packages, and small ones written here."""

import io
import re
import warnings
import zipfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pypowsybl

from pace_pl.errors import PaceWarning
from pace_pl.grid.io.load import load_grid

networks = pypowsybl.network


def stock(name):
    """A RAW file that ANDES installs."""
    return next(Path(find_spec("andes").origin).parent.glob(f"cases/*/{name}.raw"))


def quietly(source, **options):
    with warnings.catch_warnings(action="ignore", category=PaceWarning):
        return load_grid(source, **options)


def weights(grid):
    return {(b.name, b.from_bus, b.to_bus): b.flow_mw for b in grid.branches}


def solve(network):
    options = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
    )
    assert {r.status.name for r in pypowsybl.loadflow.run_ac(network, options)} == {"CONVERGED"}
    return network


def export(network, kind, options=None):
    with zipfile.ZipFile(network.save_to_binary_buffer(kind, options or {})) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def export_text(network, kind, options=None):
    (content,) = export(network, kind, options).values()
    return content.decode()


def pack(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def merged_micro_grid():
    network = networks.create_micro_grid_be_network()
    network.merge(networks.create_micro_grid_nl_network())
    return network


_PROFILE = """<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
 xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"
 xmlns:entsoe="http://entsoe.eu/CIM/SchemaExtension/3/1#"
 xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">
<md:FullModel rdf:about="urn:uuid:{0}">
<md:Model.profile>http://entsoe.eu/CIM/{0}Boundary/3/1</md:Model.profile>
<md:Model.profile>http://entsoe.eu/CIM/{0}BoundaryOperation/3/1</md:Model.profile>
</md:FullModel>
{1}
</rdf:RDF>"""
_BORDER_EQ = """
<cim:Line rdf:ID="{0}L"><cim:IdentifiedObject.name>{0}</cim:IdentifiedObject.name></cim:Line>
<cim:ConnectivityNode rdf:ID="{0}C"><cim:IdentifiedObject.name>{0}</cim:IdentifiedObject.name>
<entsoe:ConnectivityNode.boundaryPoint>true</entsoe:ConnectivityNode.boundaryPoint>
<cim:ConnectivityNode.ConnectivityNodeContainer rdf:resource="#{0}L"/></cim:ConnectivityNode>"""
_BORDER_TP = """
<cim:TopologicalNode rdf:ID="{0}"><cim:IdentifiedObject.name>{0}</cim:IdentifiedObject.name>
<cim:TopologicalNode.BaseVoltage rdf:resource="#{1}"/>
<cim:TopologicalNode.ConnectivityNodeContainer rdf:resource="#{0}L"/></cim:TopologicalNode>
<cim:ConnectivityNode rdf:about="#{0}C">
<cim:ConnectivityNode.TopologicalNode rdf:resource="#{0}"/></cim:ConnectivityNode>"""


@cache
def cgmes_micro_grid(*countries):
    """Micro grids' profiles, and a boundary set with what they refer to and do not define."""
    files, levels = {}, {}
    for country in countries:
        network = getattr(networks, f"create_micro_grid_{country}_network")()
        files |= export(network, "CGMES", {"iidm.export.cgmes.base-name": country})
        levels |= network.get_voltage_levels().nominal_v.to_dict()
        name, borders = f"{country}_TP.xml", network.get_boundary_lines(all_attributes=True)
        for node in borders["CGMES.TopologicalNode_Boundary"]:
            own = rf'<cim:TopologicalNode rdf:ID="_{node}">.*?</cim:TopologicalNode>'
            files[name] = re.sub(own.encode(), b"", files[name], flags=re.S)
    text = b"".join(files.values()).decode()
    defined = set(re.findall(r'rdf:ID="([^"]+)"', text))
    bases = set(re.findall(r'\.BaseVoltage rdf:resource="#([^"]+)"', text)) - defined
    uses = re.findall(
        r'VoltageLevel rdf:ID="_([^"]+)".*?BaseVoltage rdf:resource="#([^"]+)', text, re.S
    )
    kv = {base: levels[level] for level, base in uses if level in levels}
    nodes = set(re.findall(r'Terminal.TopologicalNode rdf:resource="#([^"]+)"', text)) - defined
    equipment = "".join(
        f'<cim:BaseVoltage rdf:ID="{key}"><cim:BaseVoltage.nominalVoltage>{kv.get(key, 400)}'
        "</cim:BaseVoltage.nominalVoltage></cim:BaseVoltage>"
        for key in sorted(bases)
    )
    equipment += "".join(_BORDER_EQ.format(node) for node in sorted(nodes))
    topology = "".join(_BORDER_TP.format(node, min(bases)) for node in sorted(nodes))
    return files | {
        "border_EQ_BD.xml": _PROFILE.format("Equipment", equipment).encode(),
        "border_TP_BD.xml": _PROFILE.format("Topology", topology).encode(),
    }


def _ucte_node(code, name, kind=0, load=0.0, output=0.0):
    volts = f"{400:6.2f}" if kind else " " * 6
    powers = (load, load / 5, -output, 0) + ((0, -900, 500, -500) if kind else ())
    return f"{code} {name:12} 0 {kind} {volts} " + " ".join(f"{p:7.1f}" for p in powers)


def _ucte_line(start, end, order=1, status=0):
    ohms = (0, 0, 0) if status == 2 else (1.5, 15, 100)
    return f"{start} {end} {order} {status} {ohms[0]:6.3f} {ohms[1]:6.3f} {ohms[2]:8.3f}   2000"


UCTE = "\n".join(
    [
        "##C 2007.05.01",
        "A ring with a busbar coupler and a line abroad.",
        "##N",
        "##ZFR",
        _ucte_node("FNORD 11", "Nord", 3, 100, 400),
        _ucte_node("FEST  11", "Forêt", load=250),
        _ucte_node("FSUD  11", "Sud A", 2, 50, 300),
        _ucte_node("FSUD  12", "Sud B", load=120),
        _ucte_node("FOUEST11", "Ouest", load=140),
        "##ZXX",
        _ucte_node("XFR_BE11", "Border", load=40),
        "##L",
        _ucte_line("FNORD 11", "FEST  11"),
        _ucte_line("FNORD 11", "FEST  11", 2),
        _ucte_line("FEST  11", "FSUD  11"),
        _ucte_line("FSUD  11", "FSUD  12", status=2),
        _ucte_line("FSUD  12", "FOUEST11"),
        _ucte_line("FOUEST11", "FNORD 11"),
        _ucte_line("FNORD 11", "XFR_BE11"),
        "",
    ]
)
