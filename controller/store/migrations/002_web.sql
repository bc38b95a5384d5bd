CREATE TABLE changes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL,
    role TEXT NOT NULL,
    address TEXT NOT NULL,
    action TEXT NOT NULL,
    subject TEXT,
    detail TEXT NOT NULL  -- JSON
);
CREATE INDEX changes_by_role ON changes (role, id);

-- Prices and forecasts that were given through the API.
CREATE TABLE given_series (
    name TEXT PRIMARY KEY,
    steps BLOB NOT NULL  -- little-endian doubles: all starts, all ends, all values
);

-- It has a row for as long as control is paused.
CREATE TABLE pause (since REAL NOT NULL);
