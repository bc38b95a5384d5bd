// A charger server on node-opcua, with the nodes of the opcua-evse profile and cars that follow their
// setpoints. It takes one JSON request a line on standard input, and answers each with a line that
// starts with "=". See node.py for the options.
const readline = require("node:readline");
const opcua = require("node-opcua");
const { MessageSecurityMode, SecurityPolicy, StatusCodes } = opcua;

const TICK_MS = 100;
let running = null;

function addCharger(namespace, id, options) {
  const folder = namespace.addObject({ organizedBy: namespace.addressSpace.rootFolder.objects, browseName: id });
  const variable = (name, dataType, more) =>
    namespace.addVariable({ componentOf: folder, browseName: name, nodeId: `s=${id}.${name}`, dataType, ...more });
  const charger = {
    plugged: true, hangs: false, overloaded: false,
    powerKw: 0, importKwh: 100, exportKwh: 0, writes: 0, writtenAt: Date.now(),
    SetpointKw: 0, FailsafeKw: 0, FailsafeTimeoutS: 0,
  };
  const types = {
    State: "UInt16", PowerKw: "Double", EnergyImportKwh: "Double", EnergyExportKwh: "Double", SessionId: "String",
  };
  const given = { ...options.car };
  for (const [name, value] of Object.entries(given)) {
    types[name] = name === "DepartureTime" ? "DateTime" : typeof value === "boolean" ? "Boolean" : "Double";
    if (name === "DepartureTime") given[name] = new Date(value * 1000);
  }
  const sampled = { minimumSamplingInterval: options.min_sampling_ms };
  const nodes = Object.fromEntries(Object.entries(types).map(([name, type]) => [name, variable(name, type, sampled)]));

  for (const [name, dataType] of [["SetpointKw", "Float"], ["FailsafeKw", "Float"], ["FailsafeTimeoutS", "UInt16"]]) {
    const node = variable(name, dataType);
    node.setValueFromSource({ dataType, value: 0 });
    const write = node.writeValue.bind(node);
    node.writeValue = (context, dataValue, range, callback) => {
      if (charger.hangs) return;
      // As an S7 PLC does.
      if (dataValue.sourceTimestamp || dataValue.serverTimestamp) return callback(null, StatusCodes.BadWriteNotSupported);
      write(context, dataValue, range, (error, status) => {
        if (!error && status.isGood()) {
          charger[name] = dataValue.value.value;
          if (name === "SetpointKw") Object.assign(charger, { writtenAt: Date.now(), writes: charger.writes + 1 });
        }
        callback(error, status);
      });
    };
  }

  const shown = {};
  charger.tick = (seconds) => {
    const silentS = (Date.now() - charger.writtenAt) / 1000;
    const timedOut = charger.FailsafeTimeoutS > 0 && silentS >= charger.FailsafeTimeoutS;
    const offerKw = timedOut ? charger.FailsafeKw : charger.SetpointKw;
    charger.powerKw = charger.plugged ? Math.max(-options.max_kw, Math.min(options.max_kw, offerKw)) : 0;
    charger[charger.powerKw > 0 ? "importKwh" : "exportKwh"] += (Math.abs(charger.powerKw) * seconds) / 3600;
    const values = {
      State: !charger.plugged ? 0 : charger.powerKw > 0 ? 2 : charger.powerKw < 0 ? 3 : 1,
      PowerKw: charger.powerKw,
      EnergyImportKwh: Math.round(charger.importKwh * 1000) / 1000,
      EnergyExportKwh: Math.round(charger.exportKwh * 1000) / 1000,
      SessionId: charger.plugged ? `${id}-1` : "",
      ...given,
    };
    for (const [name, value] of Object.entries(values)) {
      const status = charger.overloaded ? StatusCodes.GoodOverload : StatusCodes.Good;
      const sample = `${value} ${status.name}`;
      if (shown[name] !== sample) nodes[name].setValueFromSource({ dataType: types[name], value }, status);
      shown[name] = sample;
    }
  };
  charger.tick(0);
  return charger;
}

async function start(options) {
  await stop();
  const manager = (name) =>
    new opcua.OPCUACertificateManager({
      rootFolder: `${options.folder}/${name}`,
      automaticallyAcceptUnknownCertificate: false,
    });
  const managers = [manager("pki"), manager("users")];
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: options.port,
    serverCertificateManager: managers[0],
    userCertificateManager: managers[1],
    securityModes: [options.encrypted ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None],
    securityPolicies: options.encrypted ? options.policies.map((name) => SecurityPolicy[name]) : [SecurityPolicy.None],
    allowAnonymous: !options.user,
    userManager: { isValidUser: (user, password) => user === options.user && password === options.password },
    serverCapabilities: {
      maxSessions: options.max_sessions,
      maxMonitoredItemsPerSubscription: options.max_per_subscription,
      operationLimits: {
        maxNodesPerWrite: options.max_per_request,
        maxMonitoredItemsPerCall: options.max_per_request,
      },
    },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (let n = 0; n < options.namespaces_before; n++) space.registerNamespace(`urn:other:${n}`);
  const namespace = space.registerNamespace("urn:wattyard:evse");
  const stats = { sessionsMade: 0 };
  const chargers = Object.fromEntries(options.ids.map((id) => [id, addCharger(namespace, id, options)]));
  server.on("create_session", () => stats.sessionsMade++);
  let last = Date.now();
  const timer = setInterval(() => {
    const seconds = (Date.now() - last) / 1000;
    last = Date.now();
    for (const charger of Object.values(chargers)) charger.tick(seconds);
  }, TICK_MS);
  await server.start();
  running = { server, managers, chargers, stats, timer };
}

async function stop() {
  if (!running) return;
  const { server, timer } = running;
  running = null;
  clearInterval(timer);
  await server.shutdown(0);
}

const commands = {
  start,
  stop,
  set: ({ id, changes }) => void Object.assign(running.chargers[id], changes),
  state: () => ({ chargers: running.chargers, sessions: running.server.currentSessionCount, ...running.stats }),
  trust: ({ certificate }) => running.managers[0].trustCertificate(Buffer.from(certificate, "hex")),
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { command, ...options } = JSON.parse(line);
    try {
      console.log("=" + JSON.stringify({ result: await commands[command](options) }));
    } catch (error) {
      console.log("=" + JSON.stringify({ error: error.stack }));
    }
  }
  process.exit(0);
})();
