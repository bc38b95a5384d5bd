// OCPP stations on ocpp-rpc in strict mode, which checks every frame against the schemas.
// Arguments: the central system's url, then id:version for each station. Each has one 16 A connector with
// a car that draws its limit. It prints "=" and the state of all as JSON, ten times a second.
// A line on standard input, "offline ID" or "online ID", cuts or restores a station's connection.
// "skip SECONDS" moves every schedule on, so that a test need not wait for a lease to end.
const { RPCClient } = require("ocpp-rpc");

const REPORT_MS = 1000 * Number(process.env.REPORT_S || 10);
const OBEY_MS = 1000 * Number(process.env.OBEY_S || 0);
const errors = [];
let skippedMs = 0;
const now = () => new Date().toISOString();

class Station {
  constructor(url, id, version) {
    Object.assign(this, { url, id, old: version === "1.6", profiles: new Map(), writes: 0, watts: 0, wh: 5e5 });
    Object.assign(this, { protocol: "ocpp" + version, seqNo: 0, limits: [], status: "Available" });
    setInterval(() => this.step(), 50);
    setInterval(() => this.transactionId && this.report("Sample.Periodic"), REPORT_MS);
    this.dial();
  }

  dial() {
    const client = (this.client = new RPCClient({
      endpoint: this.url, identity: this.id, protocols: [this.protocol], strictMode: true,
      password: process.env["OCPP_PASSWORD_" + this.id], backoff: { initialDelay: 200, maxDelay: 500 },
    }));
    client.on("strictValidationFailure", (event) => errors.push(`${event.method}: ${event.error.message}`));
    const accepted = { status: "Accepted" };
    client.handle("GetConfiguration", () => ({
      configurationKey: [
        { key: "ChargingScheduleAllowedChargingRateUnit", readonly: true, value: "Current" },
        { key: "ChargeProfileMaxStackLevel", readonly: true, value: "4" },
        { key: "MeterValueSampleInterval", readonly: true, value: String(REPORT_MS / 1000) },
      ],
    }));
    client.handle("ChangeConfiguration", () => ({ status: "Rejected" }));
    const variables = { RateUnit: "W", ProfileStackLevel: "4", TxUpdatedInterval: String(REPORT_MS / 1000) };
    client.handle("GetVariables", ({ params }) => ({
      getVariableResult: params.getVariableData.map((each) => {
        const attributeValue = variables[each.variable.name];
        return { ...each, attributeStatus: attributeValue ? "Accepted" : "UnknownVariable", attributeValue };
      }),
    }));
    client.handle("SetVariables", ({ params }) => ({
      setVariableResult: params.setVariableData.map(({ component, variable }) => ({
        component, variable, attributeStatus: "Rejected",
      })),
    }));
    client.handle("SetChargingProfile", ({ params }) => {
      const profile = params.csChargingProfiles || params.chargingProfile;
      if (profile.chargingProfilePurpose === "TxProfile" && profile.transactionId !== this.transactionId)
        return { status: "Rejected" };
      this.profiles.set(profile.chargingProfileId ?? profile.id, profile);
      this.writes += 1;
      return accepted;
    });
    client.handle("ClearChargingProfile", ({ params }) => {
      const { chargingProfilePurpose, stackLevel, connectorId, evseId } = params.chargingProfileCriteria || params;
      const ids = [...this.profiles].filter(([, each]) =>
        (chargingProfilePurpose ?? each.chargingProfilePurpose) === each.chargingProfilePurpose &&
        (stackLevel ?? each.stackLevel) === each.stackLevel && (connectorId ?? evseId ?? 1) === 1);
      ids.forEach(([id]) => this.profiles.delete(id));
      return { status: ids.length ? "Accepted" : "Unknown" };
    });
    client.handle("TriggerMessage", ({ params, reply }) => {
      reply(accepted);
      if (params.requestedMessage === "StatusNotification") this.notify();
      else if (params.requestedMessage === "Heartbeat") this.send("Heartbeat", {});
      else if (this.transactionId) this.report("Trigger");
    });
    client.on("open", () => setImmediate(() => (this.hasBooted ? this.notify() : this.boot())));
    const connect = () => client.connect().catch(() => setTimeout(connect, 200));
    connect();
  }

  send(action, payload) {
    if (this.client.state !== RPCClient.OPEN) return Promise.resolve();
    return this.client.call(action, payload).catch((error) => {
      if (error.rpcErrorCode && error.rpcErrorCode !== "GenericError") errors.push(`${action}: ${error.message}`);
    });
  }

  async boot() {
    this.hasBooted = true;
    await this.send("BootNotification", this.old
      ? { chargePointVendor: "Peer", chargePointModel: "ocpp-rpc" }
      : { reason: "PowerUp", chargingStation: { vendorName: "Peer", model: "ocpp-rpc" } });
    await this.notify();
    await this.send("Heartbeat", {});
    // The car comes once the station has a profile, as on a site that has been commissioned.
    while (!this.profiles.size) await new Promise((resume) => setTimeout(resume, 20));
    const idToken = { idToken: "PEER-TAG", type: "ISO14443" };
    await this.send("Authorize", this.old ? { idTag: "PEER-TAG" } : { idToken });
    this.startedAt = Date.now();
    if (this.old) {
      const start = { connectorId: 1, idTag: "PEER-TAG", meterStart: this.wh, timestamp: now() };
      this.transactionId = (await this.send("StartTransaction", start)).transactionId;
    } else {
      this.transactionId = this.id + "-1";
      this.status = "SuspendedEVSE";
      await this.event("Started", "Authorized", { idToken, evse: { id: 1, connectorId: 1 } });
    }
  }

  notify() {
    const connectorStatus = this.transactionId ? "Occupied" : "Available";
    return this.send("StatusNotification", this.old
      ? { connectorId: 1, errorCode: "NoError", status: this.status }
      : { evseId: 1, connectorId: 1, connectorStatus, timestamp: now() });
  }

  event(eventType, triggerReason, more) {
    const transactionInfo = { transactionId: this.transactionId, chargingState: this.status };
    return this.send("TransactionEvent", { eventType, triggerReason, timestamp: now(), seqNo: this.seqNo++, transactionInfo, ...more });
  }

  report(context) {
    const value = (measurand, number, unit, phase) => this.old
      ? { measurand, value: number.toFixed(1), unit, phase, context }
      : { measurand, value: number, unitOfMeasure: { unit }, phase, context };
    const sampledValue = [
      value("Energy.Active.Import.Register", this.wh, "Wh"),
      value("Power.Active.Import", this.watts, "W"),
      ...["L1", "L2", "L3"].map((phase) => value("Current.Import", this.watts / 690, "A", phase)),
    ];
    const meterValue = [{ timestamp: now(), sampledValue }];
    if (this.old) this.send("MeterValues", { connectorId: 1, transactionId: this.transactionId, meterValue });
    else this.event("Updated", "MeterValuePeriodic", { meterValue });
  }

  limitWatts() {
    const rank = (each) => (each.chargingProfilePurpose === "TxProfile" ? 1000 : 0) + each.stackLevel;
    for (const profile of [...this.profiles.values()].sort((a, b) => rank(b) - rank(a))) {
      const schedule = [profile.chargingSchedule].flat()[0];
      const seconds = (Date.now() + skippedMs - (schedule.startSchedule ? Date.parse(schedule.startSchedule) : this.startedAt)) / 1000;
      const period = schedule.chargingSchedulePeriod.findLast((each) => each.startPeriod <= seconds);
      if (period && seconds < (schedule.duration ?? Infinity))
        return period.limit * (schedule.chargingRateUnit === "A" ? 230 * (period.numberPhases ?? 3) : 1);
    }
    return Infinity;
  }

  step() {
    this.wh += (this.watts * (Date.now() - (this.steppedAt ?? Date.now()))) / 3.6e6;
    this.steppedAt = Date.now();
    if (!this.transactionId) return;
    this.limits.push([Date.now(), Math.min(11040, this.limitWatts())]);
    while (this.limits.length && this.limits[0][0] <= Date.now() - OBEY_MS) this.watts = this.limits.shift()[1];
    if (this.watts < 4139) this.watts = 0;
    const status = this.watts ? "Charging" : "SuspendedEVSE";
    if (status === this.status) return;
    this.status = status;
    if (this.old) this.notify();
    else this.event("Updated", "ChargingStateChanged");
  }
}

const [url, ...named] = process.argv.slice(2);
const stations = Object.fromEntries(named.map((each) => each.split(":")).map(([id, version]) => [id, new Station(url, id, version)]));
const byId = (pick) => Object.fromEntries(Object.values(stations).map((each) => [each.id, pick(each)]));
setInterval(() => console.log("=" + JSON.stringify({ kw: byId((each) => each.watts / 1000), writes: byId((each) => each.writes), errors })), 100);
require("readline").createInterface(process.stdin).on("close", () => process.exit(0)).on("line", (line) => {
  const [command, id] = line.split(" ");
  if (command === "offline") stations[id].client.close({ force: true });
  else if (command === "skip") skippedMs = 1000 * id;
  else stations[id].dial();
});
