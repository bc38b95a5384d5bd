-- The tag that started the stay, on an OCPP charger.
ALTER TABLE sessions ADD COLUMN id_tag TEXT;

-- The columns are explained at the class Transaction.
CREATE TABLE transactions (
    id INTEGER PRIMARY KEY,
    station TEXT NOT NULL,
    station_ref TEXT NOT NULL,
    state TEXT NOT NULL,
    started_at REAL NOT NULL,
    price_per_kwh REAL NOT NULL,
    reward_per_kwh REAL NOT NULL,
    charger_id TEXT,
    record_id TEXT,
    tag TEXT,
    stopped_at REAL,
    start_kwh REAL,
    stop_kwh REAL,
    start_export_kwh REAL,
    stop_export_kwh REAL,
    start_doubt TEXT,
    stop_doubt TEXT,
    back_office_ref INTEGER
);
CREATE INDEX transactions_by_ref ON transactions (station, station_ref);
CREATE INDEX transactions_by_record ON transactions (record_id);
CREATE INDEX transactions_by_charger ON transactions (charger_id, started_at);

-- Transaction messages exactly as they came. They hold the signed meter values, and are the back office's journal.
CREATE TABLE station_messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL,
    station TEXT NOT NULL,
    version TEXT NOT NULL,
    transaction_id INTEGER NOT NULL,
    digest BLOB NOT NULL,  -- the same for a message and its duplicates
    is_kept INTEGER NOT NULL,  -- 0 for plain samples, which are deleted once the back office has them
    delivery INTEGER NOT NULL,  -- 0 no back office, 1 waiting, 2 refused, 3 delivered
    frame TEXT NOT NULL
);
CREATE INDEX messages_by_digest ON station_messages (digest);
CREATE INDEX messages_by_transaction ON station_messages (transaction_id);
CREATE INDEX undelivered_messages ON station_messages (station) WHERE delivery IN (1, 2);

-- A removed tag keeps its row, so that salvage cannot bring it back from a freed page.
CREATE TABLE tags (
    id_tag TEXT PRIMARY KEY COLLATE NOCASE,
    name TEXT NOT NULL,
    state TEXT NOT NULL,  -- allowed, blocked or removed
    expires_at REAL,
    revision INTEGER NOT NULL  -- rises with each change to the list
);

-- The charging profiles that the back office has set, which we apply in the station's place.
CREATE TABLE back_office_profiles (
    station TEXT PRIMARY KEY,
    profiles TEXT NOT NULL,  -- JSON
    revision INTEGER NOT NULL
);
