"""A station's settings as the device model of OCPP 2: GetVariables, SetVariables and reports."""

from simulators.servers.ocpp import requests
from simulators.servers.ocpp.configuration import Setting
from simulators.servers.ocpp.outbox import Call
from simulators.servers.ocpp.payloads import Json, objects, optional, required, without_none
from simulators.servers.ocpp.station import Station


def get_variables(station: Station, call: Json) -> Json:
    results = []
    for item in objects(call, "getVariableData"):
        found = _find(station, item)
        if isinstance(found, Setting):
            results.append(_result(item, "Accepted") | {"attributeValue": station.configuration.text(found)})
        else:
            results.append(_result(item, found))
    return {"getVariableResult": results}


def set_variables(station: Station, call: Json) -> Json:
    results = []
    for item in objects(call, "setVariableData"):
        found, text = _find(station, item), required(item, "attributeValue", str)
        status = requests.change_setting(station, found, text) if isinstance(found, Setting) else found
        results.append(_result(item, status))
    return {"setVariableResult": results}


def get_base_report(station: Station, call: Json) -> Json:
    if required(call, "reportBase", str) == "SummaryInventory":
        return {"status": "NotSupported"}
    report = {
        "requestId": required(call, "requestId", int),
        "generatedAt": station.timestamp(),
        "seqNo": 0,
        "reportData": [_report(station, *each) for each in station.configuration.settings().items()],
    }
    with station.outbox.triggered():
        station.outbox.add(Call("NotifyReport", report))
    return {"status": "Accepted"}


def _find(station: Station, item: Json) -> Setting | str:
    """The setting, or else the status that says why there is none."""
    component, variable = required(item, "component", dict), required(item, "variable", dict)
    parts = required(component, "name", str), required(variable, "name", str)
    setting = station.configuration.find(
        ".".join(filter(None, (*parts, optional(variable, "instance", str))))
    )
    if setting is None:
        components = {name.partition(".")[0].lower() for name in station.configuration.settings()}
        return "UnknownVariable" if parts[0].lower() in components else "UnknownComponent"
    return setting if item.get("attributeType", "Actual") == "Actual" else "NotSupportedAttributeType"


def _result(item: Json, status: str) -> Json:
    echoed: Json = {key: item[key] for key in ("component", "variable", "attributeType") if key in item}
    return {"attributeStatus": status, **echoed}


def _report(station: Station, name: str, setting: Setting) -> Json:
    configuration = station.configuration
    component, variable, *instance = name.split(".")
    is_list = configuration.is_measurand_list(setting)
    data_type = {bool: "boolean", int: "integer", str: "MemberList"}[type(setting.factory)]
    return {
        "component": {"name": component},
        "variable": without_none(name=variable, instance=instance[0] if instance else None),
        "variableAttribute": [
            {
                "value": configuration.text(setting),
                "mutability": "ReadWrite" if setting.is_writable else "ReadOnly",
            }
        ],
        "variableCharacteristics": without_none(
            dataType=data_type,
            supportsMonitoring=False,
            valuesList=",".join(configuration.supported_measurands()) if is_list else None,
        ),
    }
