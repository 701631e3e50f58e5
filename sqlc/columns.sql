-- sqlc does not look inside DO blocks, which is where the migrations add these. Outside one,
-- Citus cannot pass the statement on to its workers if a tool sends the file as one query.
ALTER TABLE pgidem.keys ADD COLUMN slack interval;
