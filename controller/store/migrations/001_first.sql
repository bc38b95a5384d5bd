-- Times are seconds since 1970, UTC.

CREATE TABLE sessions (
    id TEXT PRIMARY KEY,
    charger_id TEXT NOT NULL,
    arrival REAL NOT NULL,
    departure REAL,
    device_session_id TEXT,
    seen_at REAL NOT NULL,
    stated TEXT NOT NULL,  -- JSON
    chosen TEXT NOT NULL,  -- JSON
    soc_percent REAL,
    capacity_kwh REAL,
    filled_at REAL,
    delivered_kwh REAL NOT NULL,
    returned_kwh REAL NOT NULL,
    renewable_kwh REAL NOT NULL,
    price REAL NOT NULL,
    compensation REAL NOT NULL,
    start_import_kwh REAL,
    end_import_kwh REAL,
    start_export_kwh REAL,
    end_export_kwh REAL
);
CREATE INDEX sessions_by_arrival ON sessions (arrival);
CREATE INDEX open_sessions ON sessions (arrival) WHERE departure IS NULL;

CREATE TABLE odometers (
    charger_id TEXT PRIMARY KEY,
    seen_at REAL NOT NULL,
    power_kw REAL NOT NULL,
    imported TEXT NOT NULL,  -- JSON
    exported TEXT NOT NULL   -- JSON
);

CREATE TABLE readings (
    name TEXT NOT NULL,
    start REAL NOT NULL,
    seconds REAL NOT NULL,
    value REAL NOT NULL,
    PRIMARY KEY (start, name)
) WITHOUT ROWID;
CREATE INDEX fine_readings ON readings (start) WHERE seconds < 900;

CREATE TABLE quarters (
    start REAL PRIMARY KEY,
    known_s REAL NOT NULL,
    imported_kwh REAL NOT NULL,
    exported_kwh REAL NOT NULL,
    energy_cost REAL NOT NULL
) WITHOUT ROWID;

CREATE TABLE plans (
    id INTEGER PRIMARY KEY,
    made_at REAL NOT NULL,
    status TEXT NOT NULL,
    problem BLOB NOT NULL,  -- JSON, zlib
    plan BLOB
);
CREATE INDEX plans_by_time ON plans (made_at);

CREATE TABLE alarms (
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    detail TEXT NOT NULL,
    start REAL NOT NULL,
    "end" REAL,
    PRIMARY KEY (start, kind, subject)
);
CREATE INDEX open_alarms ON alarms (start) WHERE "end" IS NULL;

CREATE TABLE outside_limits (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    start REAL NOT NULL,
    "end" REAL NOT NULL,
    source TEXT NOT NULL,
    import_kw REAL,
    export_kw REAL
);
