-- Why a record's energy or times are an estimate. NULL where they were measured.
ALTER TABLE sessions ADD COLUMN estimated TEXT;

-- Where the charger is on the network, so that its registers follow it when it gets another id.
ALTER TABLE odometers ADD COLUMN address TEXT;
