-- One row: the latest time that the controller has had reason to trust. A clock before it is wrong.
CREATE TABLE clock (id INTEGER PRIMARY KEY CHECK (id = 1), latest REAL NOT NULL);
