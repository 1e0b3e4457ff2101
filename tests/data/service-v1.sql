-- service.db in schema 1. The token is pmor_sample.
BEGIN IMMEDIATE;
CREATE TABLE tokens (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    sha256 TEXT NOT NULL UNIQUE,
    created REAL NOT NULL,
    revoked REAL
);
CREATE UNIQUE INDEX token_names ON tokens (name) WHERE revoked IS NULL;
CREATE TABLE uploads (
    id TEXT PRIMARY KEY,
    owner INTEGER NOT NULL REFERENCES tokens,
    created REAL NOT NULL
);
CREATE TABLE jobs (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    owner INTEGER NOT NULL REFERENCES tokens,
    key TEXT,
    name TEXT NOT NULL,
    request TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'queued',
    cancelling INTEGER NOT NULL DEFAULT 0,
    runs INTEGER NOT NULL DEFAULT 0,
    losses INTEGER NOT NULL DEFAULT 0,
    exit_code INTEGER,
    message TEXT,
    created REAL NOT NULL,
    started REAL,
    ended REAL,
    UNIQUE (owner, key)
);
CREATE INDEX job_states ON jobs (state);
PRAGMA user_version = 1;
INSERT INTO tokens VALUES (1, 'sample', '69fe796e35245eb42e5569b48c796d80b3fcf8ba5a598096035c6cdb325cb75b', 1767225600, NULL);
INSERT INTO uploads VALUES ('00000000000000b1', 1, 1767225600);
INSERT INTO jobs VALUES (1, '00000000000000a1', 1, 'a key', 'example:convdiff-2p',
    '{"matrices": {}, "model": "example:convdiff-2p", "options": {}, "ranks": 1, "report": false, "upload": null, "verify": false}',
    'done', 0, 1, 0, 0, NULL, 1767225600, 1767225601, 1767225603);
INSERT INTO jobs VALUES (2, '00000000000000a2', 1, NULL, 'example:heat2d,grid=8',
    '{"matrices": {}, "model": "example:heat2d,grid=8", "options": {"band": [0, "inf"], "order": 4}, "ranks": 1, "report": false, "upload": null, "verify": false}',
    'running', 0, 1, 0, NULL, NULL, 1767225604, 1767225605, NULL);
COMMIT;
