BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE conjunctions (
	id TEXT NOT NULL, 
	pair_key BIGINT NOT NULL, 
	low_designator TEXT NOT NULL, 
	high_designator TEXT NOT NULL, 
	first_name TEXT NOT NULL, 
	second_name TEXT NOT NULL, 
	priority INTEGER NOT NULL, 
	urgency INTEGER NOT NULL, 
	handling TEXT NOT NULL, 
	interest INTEGER NOT NULL, 
	tca_s DOUBLE NOT NULL, 
	first_tca_s DOUBLE NOT NULL, 
	last_tca_s DOUBLE NOT NULL, 
	kept_from_s DOUBLE NOT NULL, 
	review_s DOUBLE, 
	post_due_s DOUBLE, 
	burn_s DOUBLE, 
	revision BIGINT NOT NULL, 
	settled_count INTEGER NOT NULL, 
	settled_until_s DOUBLE, 
	status TEXT NOT NULL, 
	bookkeeping TEXT NOT NULL, 
	active_updates TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "conjunctions" VALUES('1f092ef9b8cb46c215be',6148790746156312315,'1001','2002','one','two',2,3,'burn_done',2,1930307415.25,1930307415.25,1930307415.25,1930307415.25,1930307415.251,1930221015.25,1930194000.0,1930197600040001,1,1930093200.0,'{"id":"1f092ef9b8cb46c215be","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"unknown","message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":null,"encounter_m":null,"gap_m":null},"critical_sigma":null,"pc":null,"why":"No CDM has shown the orbit since the burn at 2031-03-02 05:00 UTC.","note":"The miss distance is from before the burn.","updated":"2031-03-02T06:00:00.020Z","updates":2,"curved":null,"pc_max":null,"pc_correlated":null,"flags":[],"error":null,"priority":"prepare","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"The risk is unknown, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"burn_done","by":"duty","at":"2031-03-02T06:00:00.040Z"},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":true},"largest_pc":null,"trend":null,"overdue_at":"2031-03-02T02:00:00Z","seen":"2-unknown-prepare"}','{"actions":[{"id":"5e45a548fc267b85b4cd","action":"acknowledge","by":"duty","at":"2031-03-02T06:00:00.030Z","text":"","burn_time":null,"object":null,"level":"concern","priority":"act","pc":0.0007928523129071825},{"id":"88bd1d0b0a8fe73c906c","action":"burn_done","by":"duty","at":"2031-03-02T06:00:00.040Z","text":"Nominal.","burn_time":"2031-03-02T05:00:00Z","object":"1001","level":"concern","priority":"act","pc":0.0007928523129071825}],"burns":[{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":true}],"first_seen":"2031-03-02T06:00:00.010Z","peak_level":"concern","peak_priority":"act","peak_pc":0.0007928523129071825,"version":1,"deciding_update":"675d49e9b44cd5041511","told":{"level":"unknown","pc":0.0007928523129071825,"unknown_near_tca":false,"is_what_if":false,"held_until":null,"concerns":{},"priority":"prepare","posts":2,"quiet_since":"2031-03-02T06:00:00.040Z","is_webhook_behind":false},"tca_span":["2031-03-03T12:30:15.250Z","2031-03-03T12:30:15.250Z"],"last_read":{"0":{"offset":1,"timestamp_ms":1930197600020}},"assessed":"2031-03-02T06:00:00.020Z","silence_posted":null,"accepted":{"level":"unknown","priority":"prepare","pc":0.0,"concerns":{}},"trends":{"test|False|False|":{"pc":0.0007928523129071825,"trend":"rising","created_s":1930096800.0,"before":[1930093200.0,9.414580864854544e-70]}}}','[[1930096800.0,2,{"id":"675d49e9b44cd5041511","received":"2031-03-02T06:00:00.020Z","assessment":{"message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","tca":"2031-03-03T12:30:15.250Z","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"mode":"centralized","miss_distance_m":50.0,"relative_speed_m_s":10606.601717798,"hard_body_radius_m":12.0,"hard_body_radius_source":"COMMENT HBR","margins":[{"sigma":1.0,"tca_m":20.0,"encounter_m":20.0,"gap_m":2e-6},{"sigma":2.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6}],"critical_sigma":1.266666,"pc":0.0007928523129071825,"pc_stated":null,"level":"concern","reasons":["tca_margin","encounter_margin","pc"],"flags":[],"decision_sigma":3.0,"encounter_plane":{"miss_m":50.0,"covariance1_m2":[99.99999999999997,0.0,20049.999999999993],"covariance2_m2":[400.0,0.0,125112.50000000001],"closest1_m":[9.999999999999996,0.0],"closest2_m":[10.0,-0.0]},"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"miss_rtn_m":[50.0,0.0,0.0]},"published":"2031-03-02T06:00:00.020Z","session_time":null,"cdm_digest":"a86b190ed45b344d1968266d9bb99ea930b528d19267cbe0b475077abdd7ed54","is_what_if":false,"is_private_owed":false,"error":null,"states":null,"source_tag":null,"is_withdrawn":false}]]');
INSERT INTO "conjunctions" VALUES('a219c28c55eb24c454d0',-2098042913134521779,'1001','3003','one','two',3,4,'open',2,1930307415.25,1930307415.25,1930307415.25,1930307415.25,1930307415.251,NULL,NULL,1930197600050001,0,NULL,'{"id":"a219c28c55eb24c454d0","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"3003","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"concern","message_id":"concern@3","originator":"TEST","created":"2031-03-01T03:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},"critical_sigma":1.266666,"pc":0.0007928523129071825,"why":"Both 3σ margins are inside the 12 m hard body; Pc is 7.9e-04.","note":"This CDM is older than the burn of 1001 at 2031-03-02 05:00 UTC, which was marked on another pass.","updated":"2031-03-02T06:00:00.050Z","updates":1,"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"flags":[],"error":null,"priority":"act","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"A Pc of 7.9e-04 is over the threshold, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"open","by":null,"at":null},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":false},"largest_pc":0.0007928523129071825,"trend":null,"overdue_at":"2031-03-02T03:00:00Z","seen":"1-concern-act"}','{"actions":[],"burns":[{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":false}],"first_seen":"2031-03-02T06:00:00.050Z","peak_level":"concern","peak_priority":"act","peak_pc":0.0007928523129071825,"version":1,"deciding_update":"332a9c7afc8ce96d8601","told":{"level":"concern","pc":0.0007928523129071825,"unknown_near_tca":false,"is_what_if":false,"held_until":null,"concerns":{"test|False|False|":0.0007928523129071825},"priority":"act","posts":1,"quiet_since":"2031-03-02T06:00:00.050Z","is_webhook_behind":false},"tca_span":["2031-03-03T12:30:15.250Z","2031-03-03T12:30:15.250Z"],"last_read":{"0":{"offset":2,"timestamp_ms":1930197600050}},"assessed":"2031-03-02T06:00:00.050Z","silence_posted":null,"accepted":null,"trends":{"test|False|False|":{"pc":0.0007928523129071825,"trend":null,"created_s":1930100400.0,"before":null}}}','[[1930100400.0,0,{"id":"332a9c7afc8ce96d8601","received":"2031-03-02T06:00:00.050Z","assessment":{"message_id":"concern@3","originator":"TEST","created":"2031-03-01T03:00:00Z","tca":"2031-03-03T12:30:15.250Z","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"3003","name":"TWO","international_designator":null,"ephemeris_name":null}],"mode":"centralized","miss_distance_m":50.0,"relative_speed_m_s":10606.601717798,"hard_body_radius_m":12.0,"hard_body_radius_source":"COMMENT HBR","margins":[{"sigma":1.0,"tca_m":20.0,"encounter_m":20.0,"gap_m":2e-6},{"sigma":2.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6}],"critical_sigma":1.266666,"pc":0.0007928523129071825,"pc_stated":null,"level":"concern","reasons":["tca_margin","encounter_margin","pc"],"flags":[],"decision_sigma":3.0,"encounter_plane":{"miss_m":50.0,"covariance1_m2":[99.99999999999997,0.0,20049.999999999993],"covariance2_m2":[400.0,0.0,125112.50000000001],"closest1_m":[9.999999999999996,0.0],"closest2_m":[10.0,-0.0]},"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"miss_rtn_m":[50.0,0.0,0.0]},"published":"2031-03-02T06:00:00.050Z","session_time":null,"cdm_digest":"6d58df22d63359af33047aabf1f64975e52110431d25e60a9d051056949db8ce","is_what_if":false,"is_private_owed":false,"error":null,"states":null,"source_tag":null,"is_withdrawn":false}]]');
CREATE TABLE fault_records (
	name TEXT NOT NULL, 
	body TEXT NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "fault_records" VALUES('orphans','{"version":1,"first_s":1930197600.05,"last_s":1930197600.05,"count":1,"example":"clear@1, from <data> (bad_value)"}');
INSERT INTO "fault_records" VALUES('ledger','{"version": 1, "faults": {"broker": {"changed_s": 1930000000.0, "kind": "broker", "subject": "", "text": "It is down.", "recovery": "It is back.", "part": "broker", "opened_s": 1930000000.0, "ended_s": null}}, "deliveries": {"broker": {"pager": {"changed_s": 1930000001.0, "told": "start", "claimed_by": null}}}}');
CREATE TABLE incidents (
	receiver TEXT NOT NULL, 
	conjunction_id TEXT NOT NULL, 
	incident_key TEXT NOT NULL, 
	priority INTEGER NOT NULL, 
	status TEXT NOT NULL, 
	PRIMARY KEY (receiver, conjunction_id)
);
INSERT INTO "incidents" VALUES('json','1f092ef9b8cb46c215be','safemargin-1f092ef9b8cb46c215be-act',3,'{"id":"1f092ef9b8cb46c215be","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"concern","message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},"critical_sigma":1.266666,"pc":0.0007928523129071825,"why":"Both 3σ margins are inside the 12 m hard body; Pc is 7.9e-04.","note":null,"updated":"2031-03-02T06:00:00.020Z","updates":2,"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"flags":[],"error":null,"priority":"act","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"A Pc of 7.9e-04 is over the threshold, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"open","by":null,"at":null},"burn":null,"largest_pc":0.0007928523129071825,"trend":"rising","overdue_at":"2031-03-02T02:00:00Z","seen":"2-concern-act"}');
CREATE TABLE posts (
	serial INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	receiver TEXT NOT NULL, 
	post_id TEXT NOT NULL, 
	subject TEXT NOT NULL, 
	urgency INTEGER NOT NULL, 
	tca_s DOUBLE, 
	is_reminder BOOLEAN DEFAULT '0' NOT NULL, 
	retry_delay_s DOUBLE DEFAULT '0' NOT NULL, 
	retry_at_s DOUBLE DEFAULT '0' NOT NULL, 
	body TEXT NOT NULL
);
INSERT INTO "posts" VALUES(1,'webhook','a670119ce327bb3238be','1f092ef9b8cb46c215be',34,1930307415.25,0,0.0,0.0,'{"id":"a670119ce327bb3238be","previous_level":"clear","status":{"id":"1f092ef9b8cb46c215be","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"concern","message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},"critical_sigma":1.266666,"pc":0.0007928523129071825,"why":"Both 3σ margins are inside the 12 m hard body; Pc is 7.9e-04.","note":null,"updated":"2031-03-02T06:00:00.020Z","updates":2,"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"flags":[],"error":null,"priority":"act","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"A Pc of 7.9e-04 is over the threshold, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"open","by":null,"at":null},"burn":null,"largest_pc":0.0007928523129071825,"trend":"rising","overdue_at":"2031-03-02T02:00:00Z","seen":"2-concern-act"},"kind":"level","previous_priority":null,"url":"https://board.example/#1f092ef9b8cb46c215be"}');
INSERT INTO "posts" VALUES(3,'webhook','40d1e9d07745f240716b','1f092ef9b8cb46c215be',23,1930307415.25,0,0.0,0.0,'{"id":"40d1e9d07745f240716b","previous_level":"concern","status":{"id":"1f092ef9b8cb46c215be","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"unknown","message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":null,"encounter_m":null,"gap_m":null},"critical_sigma":null,"pc":null,"why":"No CDM has shown the orbit since the burn at 2031-03-02 05:00 UTC.","note":"The miss distance is from before the burn.","updated":"2031-03-02T06:00:00.020Z","updates":2,"curved":null,"pc_max":null,"pc_correlated":null,"flags":[],"error":null,"priority":"prepare","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"The risk is unknown, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"burn_done","by":"duty","at":"2031-03-02T06:00:00.040Z"},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":true},"largest_pc":null,"trend":null,"overdue_at":"2031-03-02T02:00:00Z","seen":"2-unknown-prepare"},"kind":"level","previous_priority":"act","url":"https://board.example/#1f092ef9b8cb46c215be"}');
INSERT INTO "posts" VALUES(4,'json','40d1e9d07745f240716b','1f092ef9b8cb46c215be',23,1930307415.25,0,0.0,0.0,'{"id":"40d1e9d07745f240716b","previous_level":"concern","status":{"id":"1f092ef9b8cb46c215be","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"unknown","message_id":"concern@2","originator":"TEST","created":"2031-03-01T02:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":null,"encounter_m":null,"gap_m":null},"critical_sigma":null,"pc":null,"why":"No CDM has shown the orbit since the burn at 2031-03-02 05:00 UTC.","note":"The miss distance is from before the burn.","updated":"2031-03-02T06:00:00.020Z","updates":2,"curved":null,"pc_max":null,"pc_correlated":null,"flags":[],"error":null,"priority":"prepare","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"The risk is unknown, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"burn_done","by":"duty","at":"2031-03-02T06:00:00.040Z"},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":true},"largest_pc":null,"trend":null,"overdue_at":"2031-03-02T02:00:00Z","seen":"2-unknown-prepare"},"kind":"level","previous_priority":"act","url":"https://board.example/#1f092ef9b8cb46c215be"}');
INSERT INTO "posts" VALUES(5,'webhook','4779d84878c03f41bb83','a219c28c55eb24c454d0',34,1930307415.25,0,0.0,0.0,'{"id":"4779d84878c03f41bb83","previous_level":null,"status":{"id":"a219c28c55eb24c454d0","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"3003","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"concern","message_id":"concern@3","originator":"TEST","created":"2031-03-01T03:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},"critical_sigma":1.266666,"pc":0.0007928523129071825,"why":"Both 3σ margins are inside the 12 m hard body; Pc is 7.9e-04.","note":"This CDM is older than the burn of 1001 at 2031-03-02 05:00 UTC, which was marked on another pass.","updated":"2031-03-02T06:00:00.050Z","updates":1,"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"flags":[],"error":null,"priority":"act","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"A Pc of 7.9e-04 is over the threshold, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"open","by":null,"at":null},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":false},"largest_pc":0.0007928523129071825,"trend":null,"overdue_at":"2031-03-02T03:00:00Z","seen":"1-concern-act"},"kind":"level","previous_priority":null,"url":"https://board.example/#a219c28c55eb24c454d0"}');
INSERT INTO "posts" VALUES(6,'json','4779d84878c03f41bb83','a219c28c55eb24c454d0',34,1930307415.25,0,0.0,0.0,'{"id":"4779d84878c03f41bb83","previous_level":null,"status":{"id":"a219c28c55eb24c454d0","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"3003","name":"TWO","international_designator":null,"ephemeris_name":null}],"tca":"2031-03-03T12:30:15.250Z","level":"concern","message_id":"concern@3","originator":"TEST","created":"2031-03-01T03:00:00Z","mode":"centralized","miss_distance_m":50.0,"hard_body_radius_m":12.0,"margin":{"sigma":3.0,"tca_m":0.0,"encounter_m":0.0,"gap_m":2e-6},"critical_sigma":1.266666,"pc":0.0007928523129071825,"why":"Both 3σ margins are inside the 12 m hard body; Pc is 7.9e-04.","note":"This CDM is older than the burn of 1001 at 2031-03-02 05:00 UTC, which was marked on another pass.","updated":"2031-03-02T06:00:00.050Z","updates":1,"curved":{"pc":0.0007928416091942126,"critical_sigma":1.2666,"margin_m":0.0,"offset_s":0.0,"method":"plane"},"pc_max":0.0007928523129071825,"pc_correlated":null,"flags":[],"error":null,"priority":"act","decide_by":"2031-03-02T12:30:15.250Z","priority_why":"A Pc of 7.9e-04 is over the threshold, and the decision is due within 48 h.","priority_caveat":null,"handling":{"state":"open","by":null,"at":null},"burn":{"id":"88bd1d0b0a8fe73c906c","object":"1001","burn_time":"2031-03-02T05:00:00Z","marked_at":"2031-03-02T06:00:00.040Z","is_own":false},"largest_pc":0.0007928523129071825,"trend":null,"overdue_at":"2031-03-02T03:00:00Z","seen":"1-concern-act"},"kind":"level","previous_priority":null,"url":"https://board.example/#a219c28c55eb24c454d0"}');
CREATE TABLE receivers (
	name TEXT NOT NULL, 
	paused_until_s DOUBLE NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "receivers" VALUES('json',1930197600.05);
CREATE TABLE settled_updates (
	serial INTEGER NOT NULL, 
	conjunction_id TEXT NOT NULL, 
	created_s DOUBLE NOT NULL, 
	arrival_number INTEGER NOT NULL, 
	body TEXT NOT NULL, 
	PRIMARY KEY (serial)
);
INSERT INTO "settled_updates" VALUES(1,'1f092ef9b8cb46c215be',1930093200.0,0,'{"id":"503964f1381b6297bed5","received":"2031-03-02T06:00:00.010Z","assessment":{"message_id":"clear@1","originator":"TEST","created":"2031-03-01T01:00:00Z","tca":"2031-03-03T12:30:15.250Z","objects":[{"designator":"1001","name":"ONE","international_designator":null,"ephemeris_name":null},{"designator":"2002","name":"TWO","international_designator":null,"ephemeris_name":null}],"mode":"centralized","miss_distance_m":400.0,"relative_speed_m_s":10606.601717798,"hard_body_radius_m":12.0,"hard_body_radius_source":"COMMENT HBR","margins":[{"sigma":1.0,"tca_m":370.0,"encounter_m":370.0,"gap_m":1e-6},{"sigma":2.0,"tca_m":340.0,"encounter_m":340.0,"gap_m":1e-6},{"sigma":3.0,"tca_m":310.0,"encounter_m":310.0,"gap_m":1e-6}],"critical_sigma":12.933333,"pc":9.414580864854544e-70,"pc_stated":null,"level":"clear","reasons":[],"flags":[],"decision_sigma":3.0,"encounter_plane":{"miss_m":400.0,"covariance1_m2":[99.99999999999997,0.0,20049.999999999993],"covariance2_m2":[400.0,0.0,125112.50000000001],"closest1_m":[29.999999999999993,0.0],"closest2_m":[340.0,-0.0]},"curved":{"pc":9.139494001628606e-70,"critical_sigma":12.934,"margin_m":310.001,"offset_s":0.0,"method":"plane"},"pc_max":9.414580864854544e-70,"pc_correlated":null,"miss_rtn_m":[400.0,0.0,0.0]},"published":"2031-03-02T06:00:00.010Z","session_time":null,"cdm_digest":"fb1cc35f27601ad5202f5883de6dd775d67c9056fcc9800249abea97848ebd76","is_what_if":false,"is_private_owed":false,"error":null,"states":null,"source_tag":null,"is_withdrawn":false}');
CREATE TABLE tallies (
	kind TEXT NOT NULL, 
	value TEXT NOT NULL, 
	conjunctions BIGINT NOT NULL, 
	PRIMARY KEY (kind, value)
)
 WITHOUT ROWID

;
INSERT INTO "tallies" VALUES('first_name','one',2);
INSERT INTO "tallies" VALUES('second_name','two',2);
INSERT INTO "tallies" VALUES('state','concern act open',1);
INSERT INTO "tallies" VALUES('state','unknown prepare burn_done',1);
CREATE TABLE tracker_state (
	database_id TEXT NOT NULL, 
	owner TEXT, 
	topic_id TEXT, 
	topic_offsets TEXT, 
	review_timing TEXT, 
	newest_assessed_s DOUBLE DEFAULT '0' NOT NULL, 
	silence_posted_s DOUBLE DEFAULT '0' NOT NULL, 
	PRIMARY KEY (database_id)
);
INSERT INTO "tracker_state" VALUES('fa37e32b1030d069','test on the cluster offline',NULL,NULL,'(True, False, 86400.0, 0, PriorityRule(lead=datetime.timedelta(days=1), pc_concern=0.0001))',1930197600.05,0.0);
CREATE TABLE unpublished (
	serial INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	conjunction_id TEXT NOT NULL, 
	is_removal BOOLEAN NOT NULL
);
INSERT INTO "unpublished" VALUES(1,'1f092ef9b8cb46c215be',0);
INSERT INTO "unpublished" VALUES(2,'1f092ef9b8cb46c215be',0);
INSERT INTO "unpublished" VALUES(3,'1f092ef9b8cb46c215be',0);
INSERT INTO "unpublished" VALUES(4,'1f092ef9b8cb46c215be',0);
INSERT INTO "unpublished" VALUES(5,'a219c28c55eb24c454d0',0);
CREATE INDEX conjunctions_by_age ON conjunctions (interest, kept_from_s);
CREATE INDEX conjunctions_by_burn ON conjunctions (burn_s) WHERE burn_s IS NOT NULL;
CREATE INDEX conjunctions_by_low_designator ON conjunctions (low_designator);
CREATE INDEX conjunctions_by_post_due ON conjunctions (post_due_s) WHERE post_due_s IS NOT NULL;
CREATE INDEX conjunctions_by_high_designator ON conjunctions (high_designator);
CREATE INDEX conjunctions_by_review ON conjunctions (review_s) WHERE review_s IS NOT NULL;
CREATE INDEX conjunctions_by_first_name ON conjunctions (first_name, second_name);
CREATE INDEX conjunctions_by_second_name ON conjunctions (second_name, first_name);
CREATE INDEX conjunctions_by_pair ON conjunctions (pair_key);
CREATE INDEX conjunctions_in_order ON conjunctions (priority, urgency, tca_s, id, first_name, second_name);
CREATE INDEX settled_updates_in_order ON settled_updates (conjunction_id, created_s, arrival_number);
CREATE INDEX posts_by_id ON posts (post_id);
CREATE INDEX posts_by_tca ON posts (tca_s);
CREATE INDEX posts_by_subject ON posts (subject, receiver);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('unpublished',5);
INSERT INTO "sqlite_sequence" VALUES('posts',6);
COMMIT;
