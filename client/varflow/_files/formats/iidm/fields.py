"""What becomes of each element and attribute of XIIDM, from version 1.0 to 1.18.

A tag is listed without the number of its side: "currentLimits" stands for "currentLimits1" too.
"""

from varflow._files.formats.fields import Fields, Warnings
from varflow._files.formats.iidm.tree import Element

_INJECTION = "node bus connectableBus"
_BRANCH = "node# bus# connectableBus# voltageLevelId#"
_SELECTED = "selectedOperationalLimitsGroupId selectedOperationalLimitsGroupIds"
_SELECTED_BY_SIDE = "selectedOperationalLimitsGroupId# selectedOperationalLimitsGroupIds#"
_TARGETS = "localTargetV localTargetQ"
_SECTIONS = "bPerSection gPerSection maximumSectionCount"
_SOLVED = "p q p# q#"


def _equipment(modelled: str, irrelevant: str = "") -> Fields:
    return Fields(f"id name {modelled}", f"fictitious {_SOLVED} {irrelevant}")


_SHUNT = _equipment(
    f"{_INJECTION} {_SECTIONS} sectionCount currentSectionCount voltageRegulatorOn targetV "
    "localTargetV targetDeadband",
    "solvedSectionCount localTargetQ",
)
_BOUNDARY_LINE = _equipment(
    f"{_INJECTION} {_SELECTED} p0 q0 r x g b generationMinP generationMaxP generationTargetP "
    "generationTargetQ generationTargetV generationVoltageRegulationOn",
    "pairingKey ucteXnodeCode",
)
_LIMITS = Fields("permanentLimit detectionKind", "permanentLimitName")
_TERMINAL = Fields("id side", "number")

FIELDS = {
    "network": Fields(
        "", "id name caseDate forecastDistance sourceFormat minimumValidationLevel version"
    ),
    "substation": _equipment("country", "tso geographicalTags"),
    "voltageLevel": _equipment("nominalV lowVoltageLimit highVoltageLimit", "topologyKind"),
    "busBreakerTopology": Fields(""),
    "nodeBreakerTopology": Fields("", "nodeCount"),
    "bus": _equipment("v angle nodes fictitiousP0 fictitiousQ0"),
    "busbarSection": _equipment("node v angle"),
    "inj": Fields("node fictitiousP0 fictitiousQ0"),
    "switch": _equipment("open bus1 bus2 node1 node2", "kind retained"),
    "internalConnection": Fields("node1 node2"),
    "generator": Fields(
        f"id name fictitious {_INJECTION} {_TARGETS} minP maxP targetP targetQ targetV "
        "voltageRegulatorOn isCondenser",
        f"{_SOLVED} energySource ratedS equivalentLocalTargetV",
    ),
    "battery": _equipment(f"{_INJECTION} {_TARGETS} targetP targetQ p0 q0", "minP maxP"),
    "load": _equipment(f"{_INJECTION} p0 q0", "loadType"),
    "zipModel": Fields("c1p c2p c1q c2q", "c0p c0q"),  # The three shares add up to 1.
    "exponentialModel": Fields("np nq"),
    "shunt": _SHUNT,
    "shuntCompensator": _SHUNT,
    "shuntLinearModel": Fields(_SECTIONS),
    "shuntNonLinearModel": Fields(""),
    "section": Fields("b g"),
    "danglingLine": _BOUNDARY_LINE,
    "boundaryLine": _BOUNDARY_LINE,
    "staticVarCompensator": _equipment(
        f"{_INJECTION} {_TARGETS} bMin bMax voltageSetpoint voltageSetPoint reactivePowerSetpoint "
        "reactivePowerSetPoint regulationMode regulating"
    ),
    "vscConverterStation": _equipment(
        f"{_INJECTION} {_TARGETS} lossFactor voltageRegulatorOn voltageSetpoint "
        "reactivePowerSetpoint"
    ),
    "lccConverterStation": _equipment(f"{_INJECTION} lossFactor powerFactor"),
    "hvdcLine": _equipment(
        "r nominalV activePowerSetpoint maxP convertersMode converterStation1 converterStation2"
    ),
    "line": _equipment(f"{_BRANCH} {_SELECTED_BY_SIDE} r x g1 b1 g2 b2"),
    "tieLine": _equipment(
        f"{_BRANCH} danglingLineId# boundaryLineId# r_# x_# g1_# b1_# g2_# b2_#",
        "ucteXnodeCode id_# name_# fictitious_# xnodeP_# xnodeQ_#",
    ),
    "twoWindingsTransformer": _equipment(
        f"{_BRANCH} {_SELECTED_BY_SIDE} r x g b ratedU1 ratedU2", "ratedS"
    ),
    "threeWindingsTransformer": _equipment(
        f"{_BRANCH} {_SELECTED_BY_SIDE} r# x# g# b# ratedU0 ratedU#", "ratedS#"
    ),
    "ratioTapChanger": Fields(
        "lowTapPosition tapPosition loadTapChangingCapabilities regulating regulationMode "
        "regulationValue targetV targetDeadband",
        "solvedTapPosition",
    ),
    "phaseTapChanger": Fields(
        "lowTapPosition tapPosition",
        # A phase shift stays fixed, as it does in Open Load Flow unless that is told otherwise.
        "solvedTapPosition loadTapChangingCapabilities regulating regulationMode regulationValue "
        "targetDeadband",
    ),
    "step": Fields("rho alpha r x g b"),
    "regulatingTerminal": _TERMINAL,
    "terminalRef": _TERMINAL,
    "voltageRegulation": Fields(
        "mode regulating targetValue targetDeadband slope voltageRegulatorOn targetV"
    ),
    "minMaxReactiveLimits": Fields("minQ maxQ"),
    "reactiveCapabilityCurve": Fields(""),
    "point": Fields("p minQ maxQ"),
    "operationalLimitsGroup": Fields("id"),
    "currentLimits": _LIMITS,
    "apparentPowerLimits": _LIMITS,
    "activePowerLimits": _LIMITS,  # The reader warns of those that are selected.
    "temporaryLimit": Fields("acceptableDuration value", "name fictitious"),
    "area": _equipment("areaType", "interchangeTarget"),
    "voltageLevelRef": Fields("id"),
    "ground": _equipment(_INJECTION),  # The reader warns of one that is connected.
    "extension": Fields("id"),
    "slackTerminal": _TERMINAL,
    "referencePriorities": Fields(""),
    "referencePriority": Fields("priority", "id side number"),
    "coordinatedReactiveControl": Fields("qPercent"),
    "activePowerControl": Fields(
        "participate droop",
        "participationFactor",
        {"minTargetP maxTargetP": "a distributed slack keeps to minP and maxP, not to its targets"},
    ),
    "hvdcAngleDroopActivePowerControl": Fields("p0 droop enabled"),
    "hvdcOperatorActivePowerRange": Fields("fromCS1toCS2 fromCS2toCS1"),
    "voltagePerReactivePowerControl": Fields("slope"),
    "standbyAutomaton": Fields(
        "b0 standby lowVoltageSetPoint highVoltageSetPoint lowVoltageSetpoint highVoltageSetpoint "
        "lowVoltageThreshold highVoltageThreshold"
    ),
}

IRRELEVANT_ELEMENTS = frozenset(
    """
    alias property extensionVersion areaBoundary
    position busbarSectionPosition linePosition substationPosition
    measurements discreteMeasurements injectionObservability branchObservability observabilityArea
    twoWindingsTransformerToBeEstimated threeWindingsTransformerToBeEstimated
    generatorShortCircuit identifiableShortCircuit batteryShortCircuit generatorShortCircuits
    generatorFortescue lineFortescue twoWindingsTransformerFortescue loadAsymmetrical lineCouplings
    threeWindingsTransformerFortescue twoWindingsTransformerPhaseAngleClock
    threeWindingsTransformerPhaseAngleClock synchronousGeneratorProperties
    synchronizedGeneratorProperties generatorConnectionLevel voltageLevelLoadCharacteristics
    startup manualFrequencyRestorationReserve detail entsoeArea entsoeCategory xnode mergedXnode
    operatingStatus branchStatus referenceTerminals
    baseVoltageMapping cimCharacteristics cgmesMetadataModels cgmesTapChangers cgmesControlAreas
    cgmesSshMetadata cgmesSvMetadata cgmesIidmMapping cgmesLineBoundaryNode
    cgmesDanglingLineBoundaryNode cgmesBoundaryLineBoundaryNode
    """.split()  # noqa: SIM905
)
"""No power flow and no limit depends on these, or on anything within them."""

_DC_GRID = "DC grids with their own nodes and converters are left out"
APPROXIMATED_ELEMENTS = {
    **dict.fromkeys(("dcNode", "dcLine", "dcSwitch", "dcGround"), _DC_GRID),
    **dict.fromkeys(("voltageSourceConverter", "lineCommutatedConverter"), _DC_GRID),
    "voltageAngleLimit": "limits on angle differences are not held",
    "overloadManagementSystem": "overload management systems do not act",
    "secondaryVoltageControl": "secondary voltage control does not act",
    "generatorRemoteReactivePowerControl": "remote reactive power control does not act",
}


def account(element: Element, warnings: Warnings, owner: str = "") -> None:
    """For an element and all within it. `owner` is the id of the equipment that it is part of."""
    tag, owner = element.tag.rstrip("123"), element.id or owner
    if tag in FIELDS:
        FIELDS[tag].account(element, tag, owner, warnings)
        for child in element.children:
            account(child, warnings, owner)
    elif tag not in IRRELEVANT_ELEMENTS:
        unknown = f"the element {tag!r} is unknown, and left out"
        warnings.approximate(APPROXIMATED_ELEMENTS.get(tag, unknown), owner)
