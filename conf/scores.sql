-- The table behind cluster.yaml and single.yaml:
--   sqlite3 conf/scores.db < conf/scores.sql
CREATE TABLE IF NOT EXISTS scores (name TEXT PRIMARY KEY, score INTEGER NOT NULL);
INSERT OR REPLACE INTO scores VALUES ('Tom', 630), ('Jack', 589), ('Sam', 567);
