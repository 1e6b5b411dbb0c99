-- The columns are explained in ../sqlite/008_clients.sql.

ALTER TABLE bus_tasks ADD COLUMN blocked TEXT;
ALTER TABLE bus_tasks ADD COLUMN failure TEXT;
UPDATE bus_tasks SET blocked = SUBSTR(note, 10) WHERE SUBSTR(note, 1, 9) = 'blocked: ';

ALTER TABLE bus_supervisors ADD COLUMN client TEXT;
