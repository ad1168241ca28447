BEGIN TRANSACTION;
CREATE TABLE chunks (
            job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
            position INTEGER NOT NULL,
            cell INTEGER NOT NULL,
            start INTEGER NOT NULL,
            stop INTEGER NOT NULL,
            operations REAL NOT NULL,
            crashes INTEGER NOT NULL DEFAULT 0,
            leased_until REAL NOT NULL DEFAULT 0,
            PRIMARY KEY (job, position)) WITHOUT ROWID;
INSERT INTO "chunks" VALUES(3,1,1,0,2,20025100.0,0,0.0);
CREATE TABLE jobs (
            number INTEGER PRIMARY KEY AUTOINCREMENT,
            id TEXT NOT NULL UNIQUE,
            owner TEXT NOT NULL,
            idempotency_key TEXT,
            preset TEXT,
            status TEXT NOT NULL,
            done INTEGER NOT NULL DEFAULT 0,
            total INTEGER NOT NULL,
            served REAL NOT NULL,
            error TEXT,
            created_at REAL NOT NULL,
            started_at REAL,
            finished_at REAL,
            UNIQUE (owner, idempotency_key));
INSERT INTO "jobs" VALUES(1,'e5a5582530b64381b9900ac7d445dac9','','key',NULL,'succeeded',3,3,91872054.0,NULL,1.7977320855200898648e+09,1.79773208552065324778e+09,1.79773208553736829756e+09);
INSERT INTO "jobs" VALUES(2,'249eec92106c47c28d44501c40cb9a77','',NULL,NULL,'cancelled',0,2,0.0,NULL,1.79773208553823971751e+09,NULL,1.79773208553869628901e+09);
INSERT INTO "jobs" VALUES(3,'d33e3d47d35f4f2daa432fa87dbb4674','',NULL,NULL,'running',2,4,20013700.0,NULL,1.79773208553918266297e+09,1.79773208553956460953e+09,NULL);
CREATE TABLE specs (
            job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
            outline TEXT NOT NULL,
            spec TEXT NOT NULL);
INSERT INTO "specs" VALUES(1,'{"p":6,"n":4,"population":{"kind":"two_block","eta":0.25,"condition":256.0},"methods":[{"method":"cholesky","standardize":false},{"method":"nonlinear_shrinkage","standardize":false},{"method":"banded_precision","standardize":false,"bandwidth_fraction":0.5}],"losses":["stein"],"trials":3,"seed":0,"center":false,"distribution":"gaussian"}','{"p":6,"n":4,"population":{"kind":"two_block","eta":0.25,"condition":256.0},"methods":[{"method":"cholesky","standardize":false},{"method":"nonlinear_shrinkage","standardize":false},{"method":"banded_precision","standardize":false,"bandwidth_fraction":0.5}],"losses":["stein"],"trials":3,"seed":0,"center":false,"distribution":"gaussian"}');
INSERT INTO "specs" VALUES(2,'{"n":4,"population":{"kind":"matrix","matrix":[[2.0,1.0],[1.0,2.0]]},"methods":[{"method":"oracle","standardize":false},{"method":"cholesky","standardize":false}],"losses":["stein"],"trials":2,"seed":0,"center":false,"distribution":"student_t","df":4.0}','{"n":4,"population":{"kind":"matrix","matrix":[[2.0,1.0],[1.0,2.0]]},"methods":[{"method":"oracle","standardize":false},{"method":"cholesky","standardize":false}],"losses":["stein"],"trials":2,"seed":0,"center":false,"distribution":"student_t","df":4.0}');
INSERT INTO "specs" VALUES(3,'{"p":5,"n":[4,8],"population":{"kind":"ar1","rho":0.9},"methods":[{"method":"qis","standardize":false}],"losses":["stein"],"trials":2,"seed":0,"center":false,"distribution":"gaussian"}','{"p":5,"n":[4,8],"population":{"kind":"ar1","rho":0.9},"methods":[{"method":"qis","standardize":false}],"losses":["stein"],"trials":2,"seed":0,"center":false,"distribution":"gaussian"}');
CREATE TABLE tallies (
            job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
            cell INTEGER NOT NULL,
            tallies TEXT NOT NULL,
            PRIMARY KEY (job, cell));
INSERT INTO "tallies" VALUES(1,0,'[[3, "2830262338197611/281474976710656", "5504742645758471012056291416513/158456325028528675187087900672", 0, null], [0, "0", "0", 3, [0, "`nonlinear_shrinkage` needs at least 8 samples; there are 4. Send more, or use method=auto."]], [3, "28787488668879965/281474976710656", "556743245287851331785169328554437/79228162514264337593543950336", 0, null]]');
INSERT INTO "tallies" VALUES(3,0,'[[2, "1539835083578593/281474976710656", "1308023226732275464273237579465/79228162514264337593543950336", 0, null]]');
CREATE INDEX jobs_by_status ON jobs (status);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',3);
COMMIT;
PRAGMA user_version = 1;
