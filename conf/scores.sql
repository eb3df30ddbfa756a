-- The table behind the examples, for SQLite, PostgreSQL and MySQL alike.
CREATE TABLE scores (name VARCHAR(100) PRIMARY KEY, score INTEGER NOT NULL);
INSERT INTO scores VALUES ('Tom', 630), ('Jack', 589), ('Sam', 567);
