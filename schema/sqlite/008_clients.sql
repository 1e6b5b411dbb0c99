-- Beside `feedback`, two more facts that the next attempt is told. None overwrites another.
ALTER TABLE bus_tasks ADD COLUMN blocked TEXT;  -- what its worker said that it waits for
ALTER TABLE bus_tasks ADD COLUMN failure TEXT;  -- why its last attempt failed
UPDATE bus_tasks SET blocked = SUBSTR(note, 10) WHERE SUBSTR(note, 1, 9) = 'blocked: ';

-- The coding client that it runs. NULL is any other command.
ALTER TABLE bus_supervisors ADD COLUMN client TEXT;
