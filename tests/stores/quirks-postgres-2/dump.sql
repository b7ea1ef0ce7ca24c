SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.active_model (
    model text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.changes (
    sequence bigint NOT NULL,
    at bigint NOT NULL,
    kind text NOT NULL COLLATE pg_catalog."C",
    actor text NOT NULL COLLATE pg_catalog."C",
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    detail text NOT NULL COLLATE pg_catalog."C",
    hash text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.consents (
    repository text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL COLLATE pg_catalog."C",
    note text NOT NULL COLLATE pg_catalog."C",
    at bigint NOT NULL,
    expires_at bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.enrolment_audio (
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL,
    sealed bytea NOT NULL
);
CREATE TABLE public.format (
    version bigint NOT NULL,
    key_check bytea NOT NULL
);
CREATE TABLE public.group_members (
    repository text NOT NULL COLLATE pg_catalog."C",
    group_name text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.last_change (
    sequence bigint NOT NULL,
    hash text NOT NULL COLLATE pg_catalog."C",
    at bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.rebuilt_templates (
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    model text NOT NULL COLLATE pg_catalog."C",
    sealed bytea NOT NULL
);
CREATE TABLE public.replay_traces (
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    utterance text NOT NULL COLLATE pg_catalog."C",
    call text NOT NULL COLLATE pg_catalog."C",
    enrolment bigint NOT NULL,
    sequence bigint NOT NULL,
    size bigint NOT NULL,
    sealed bytea NOT NULL
);
CREATE TABLE public.repositories (
    name text NOT NULL COLLATE pg_catalog."C",
    policy text DEFAULT '{}'::text NOT NULL COLLATE pg_catalog."C",
    calibration_revision bigint DEFAULT 0 NOT NULL,
    calibration text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.repository_uris (
    uri text NOT NULL COLLATE pg_catalog."C",
    repository text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.resources (
    id text NOT NULL COLLATE pg_catalog."C",
    client text NOT NULL COLLATE pg_catalog."C",
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    grants text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    granted_at bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.static_sets (
    id text NOT NULL COLLATE pg_catalog."C",
    resource text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL,
    content text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.subscription_cursor (
    sequence bigint NOT NULL
);
CREATE TABLE public.subscriptions (
    id text NOT NULL COLLATE pg_catalog."C",
    resource text NOT NULL COLLATE pg_catalog."C",
    client text NOT NULL COLLATE pg_catalog."C",
    repository text NOT NULL COLLATE pg_catalog."C",
    voiceprint text NOT NULL COLLATE pg_catalog."C",
    terms text NOT NULL COLLATE pg_catalog."C",
    grants text NOT NULL COLLATE pg_catalog."C",
    seen bigint NOT NULL,
    wanted bigint DEFAULT 0 NOT NULL,
    due_at bigint DEFAULT 0 NOT NULL,
    held_until bigint DEFAULT 0 NOT NULL,
    failures bigint DEFAULT 0 NOT NULL,
    end_reason text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.tokens (
    name text NOT NULL COLLATE pg_catalog."C",
    hash text NOT NULL COLLATE pg_catalog."C",
    role text NOT NULL COLLATE pg_catalog."C",
    created_at bigint NOT NULL
);
CREATE TABLE public.voiceprint_groups (
    repository text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    watchlist bigint NOT NULL
);
CREATE TABLE public.voiceprints (
    repository text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    model text NOT NULL COLLATE pg_catalog."C",
    created_at bigint NOT NULL,
    updated_at bigint NOT NULL,
    used_at bigint NOT NULL,
    suspended bigint DEFAULT 0 NOT NULL,
    rejections bigint DEFAULT 0 NOT NULL,
    locked_until bigint DEFAULT 0 NOT NULL,
    sealed bytea NOT NULL,
    retain_until bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.waveforms (
    token_hash text NOT NULL COLLATE pg_catalog."C",
    owner text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL,
    size bigint NOT NULL,
    media_type text NOT NULL COLLATE pg_catalog."C",
    sealed bytea NOT NULL
);
COPY public.active_model (model) FROM stdin;
campplus-92f29b94e6948786-telephone-1
\.
COPY public.changes (sequence, at, kind, actor, repository, voiceprint, detail, hash) FROM stdin;
1	1797846288282	token-created	server			{"name":"admin-8e7deee5","role":"admin"}	85cf703c5b28eafde68a46e6f0b89607da3b113c289e06a5f56fd6631979b892
2	1797846289091	repository-created	token:admin-8e7deee5	bank		{"call":"0237fb407555bd7e","keep_audio":false,"uris":["https://bank.example/voices/"]}	09439c497c3161c5b76f9c81c5fc9be43ca5739e315eebfc318e1a69576bb90d
3	1797846289569	repository-changed	token:admin-8e7deee5	bank		{"call":"234e445f0bdcd853","uris":["https://bank.example/new"]}	cd9aa0313f5695c8ce2877921c70aaccc6b428eb41ebfc3eacce2bc2787a0f7b
4	1797846290288	enrolled	token:admin-8e7deee5	bank	José	{"attempt":"f10e7f34bd8ec343","call":"1195008591ddca36","model":"campplus-92f29b94e6948786-telephone-1","speech_ms":5984,"utterances":1}	e7081f0c2a44914c06647b054b99bd9e724fc85402204fc84012a82452895d5a
5	1797846290857	enrolled	token:admin-8e7deee5	bank	José	{"attempt":"692338f36c14ff6a","call":"a05d3db7e58949cc","model":"campplus-92f29b94e6948786-telephone-1","speech_ms":5984,"utterances":1}	89c86f2185a0be5d44aca71be56adba767c3c5acd8c1d71fc552fb24655e6c75
6	1797846291319	suspended	token:admin-8e7deee5	bank	José	{"call":"36058e308f0714e7"}	c086c769d8f9fb1dad773dfd147b60ef70ead428bcb7f28772ea51f9648232d7
7	1797846291816	enrolled	token:admin-8e7deee5	bank	Zoë	{"attempt":"639c3cef4c7f3efd","call":"aad48a67f58c806e","model":"campplus-92f29b94e6948786-telephone-1","speech_ms":5984,"utterances":1}	91578797cc105b16fcfc14f0c1376e80f5758cb2a0615f2e830938fcaa0f5768
8	1797846292249	consent	token:admin-8e7deee5	bank	Zoë	{"call":"ed6f018e44f646b1","erased":false,"expires_at":0,"note":"","state":"given"}	c678ad06154975d79f663c86b7da28f6121f7a64a03eeb0285dfcf3e85e74cdb
9	1797846292722	consent	token:admin-8e7deee5	bank	Zoë	{"call":"08179083292b05a5","erased":false,"expires_at":0,"note":"","state":"opted-out"}	7158438adb43732993ec8407f0c535abe756223423d03e94627e6705795e783a
10	1797846293148	resource-issued	token:admin-8e7deee5	bank	Zoë	{"call":"535d389cd7b7a516","client":"loopback"}	fcbddc6ec593e5558f712e82b2e717297a5178eb92a3c44ad2b97926a72edb6e
\.
COPY public.consents (repository, id, state, note, at, expires_at) FROM stdin;
bank	Zoë	given		1797846292249	0
bank	Zoë	opted-out		1797846292719	0
\.
COPY public.enrolment_audio (repository, voiceprint, "position", sealed) FROM stdin;
\.
COPY public.format (version, key_check) FROM stdin;
2	\\x14ed85a123729f911755766c1a2e9d72b2c4bba7e8ff095d11b6ea941bf7c95784ed4e18f31964ab
\.
COPY public.group_members (repository, group_name, voiceprint) FROM stdin;
\.
COPY public.last_change (sequence, hash, at) FROM stdin;
10	fcbddc6ec593e5558f712e82b2e717297a5178eb92a3c44ad2b97926a72edb6e	1797846293148
\.
COPY public.rebuilt_templates (repository, voiceprint, revision, model, sealed) FROM stdin;
\.
COPY public.replay_traces (repository, voiceprint, utterance, call, enrolment, sequence, size, sealed) FROM stdin;
bank	José	1195008591ddca36/enrolment1/0	1195008591ddca36	1	4	1280	\\x33c6cab164f6647d77e302c1a5f63079fbe2c69d46ccf1d5442eeb5f6a49cd37c82e45689a3d62853af77e8438456e49cfd125faeacb21d3ae90d00899107296bc4468ec3ea577cc721907a73ca6c4f075cb604ea3e9f4e48e836e66db2b55047306a1d2158ade8dcab4e45a269e744943f06d6b417248e59ce3f93becacf876df1e49cc58004a18b1189ca32e687174b007381438b2ffd05238d1e17a70f02c5684ff85747a9c70cc7757d0df3c1838fc3455bd99dc3401b931db64544811c2928a27931392b7e3cc0bdf4a563a5dbb1f30d0f27e6a6d6150dc747582e76d9eaa42002c8fc8e7f5efbb705ab3ef975b95d3b7ed1a0c8298c482f823627da0c1857d3dc124ca7d15bcb44ecf24ac7d5934edccf81ec25b0c837da70c8eb70b1fdf2d2788e54f8f170850b3f8715aaf31bc8d347310037c970ccccb7cef9b9b76c98cd8993d15014f4eab842344a352336213b2c3b8b6aa7846b3f5abc015032ccae1cb10dff1aeff8d5f50cd79bb907875a65405591bf9af99efd87d110d597a919cf6c9a27e4f5cb3a7a069ac85a7f7492ac8db9ceb82ae35bb2e3a0a9aeeef9c429a4155537fef02b442d83eaaf82da5163688ba01ed22fe07b54e81ef9976a2fde905254967e64c7de2e66d67f09e098e04b7a71d808c5c2d25d931b18d01f73a9331637bca8594d568c5507fa7f6e8933f2051c0e550a91734a2ea939a28716556c89f49f18d21ae04e1b88e3ab2426023a88dc15dd96dec83b1e438e0ea09747bd2946f732e078e4e10e20ee33adbee394b64e0faba932f0a5e3c9986c6055c9ddd145f27dcf1da3f6d146fe4c755a27ab7e1fa07dde3ee6ecdbe21ee310f2da4b57fe0785a92c4482672da09535181f1e8b18fc893f0def31468c3539e5eae0f01978d133d29ea6bf1c110eaabafad236279d437324fd542b39e8e4385747beb3daf4d69cf44f90d41589b7103a97bf1ca3eec6b632d3968db6bbe7a65dd04d84b374fe6a665d471c805e11e736d307eaec1f4064e97f0839b1c2999baf052e153ccc05c43fcd22817279e9ac3145ba1ed4599741e8292e7d7167b8b5fe087bb8c8431291cc4ce9f2ed9148847259c857dd7f761c6ac4b6bbcb00e3b2d63f6dbdfbfaa4c75b867527a5c767bd72cb437aea0e59b8b76297d11e807ede1bbade56d1ca680776b76fafd095c3b9a87d2af16133bc7a73d8776a053939f0cd7e4878884eccba24eca287d6b4d3bb30ea0c4e8f29efcf1820ad90d585b392ae554408362a1a17f0b60b0fd1059cd86bfbbe2d23ebf70d01f2ed587ce8fdbf4670f69d335303de9b0d91c982387fca30d1fa708c8d2dc38207e300181032df98a17891a69e24c9897d56d8d22a0f16196bcab927835bf8e8e79b99a1311fde326143e13ee2e7b508d87bb47a4311a664ab3ca70dcdecc2ec636a6c3809f4d85a9ac5769a3df6a87b2313e22be787086afc95e98fa5ea90f3c41b1645c099e85dc57844b793b2ddad2f0cc84911a453296f854ec3e603e95c208eca2450d66863cc0e8c414f0ff4030265ab68cdfd3b7f2a6d5f3ad83add236b540b877a396bc5cae9df5712a4c2bdf76a73275a94a2a2de772a85c521bc3bafcf27eea5ebaba45c616fe999dfc1c7885a067af99539821c45b9443c8475eb3b96932a6b586334c26891d3f20b7162cf46d2e950ce4c08b8a1875658a2efb7a036681d68be46dd7ba075111966f79d6bce447fabf27fd82d1859d6041a1061fcdf6195d9bf00035f0419888ce8d3058b66681ea7c353556f866161c55b47e90b23c7f562522964adada1fa4233bfb00b335259a7a7cdf7713907dc491e3bf9901140da97cd6f3bcaacccf523dfc21
bank	José	a05d3db7e58949cc/enrolment1/0	a05d3db7e58949cc	1	5	1280	\\x16fca58396d348e8ad3b1cc80742148d1406e410f45263315f50ee668889590b60279f39964bb6971825ae2da7f9e108bf91448f8662a76b0186171d9180cfab7cc3c39494d803f66cf2478bfd7bdaca9edb884456dcfba72bfc686a0d5197acc598c7e3ed225da3aa94f5a0ed09fc3bfe81ffa7469190d7537b8ad299ff22035fd6ebdb8967fb67c932c19ceaec5eea4f3e23b2d3d256e8a8743acacdb5a7b80fadb395dcd83e5ea8ccf31c2575dc68d1e15da9ee9f57f064425be769f020fb196c3f425ddfbc56072e70d2766000519dd8eb57923965c5aa1c4bec0249098393d83eadb5fd179bdaab95300b2ceb3abcf1c89f2947fc2be15b52c2f44551b7b208de96392747c981ac0b2478fc54b439fcf04f3d43e102bfc503c1afb7b468b54d4e6d62e5ace3f07b28beefb3745c2f9f7311e38b721af30163695ec58b1725eb271efd3a4be2c84c8781970f0670c4ed51549dc102626747c32b9d44887eead93a774f349bb62b7ddff6741ae01dfa78e2b472e544f0ecfa3f8243de79fd85cb4f32805b1ddf47f76709199bbc339f789c88f2aa025cdea7466bb0ead42c6209642f313c5aa4e28c5f04619588c265a87cf5540b6500b8cdee3d49ac77015edcb026bc66f6341e2b4fff5d9a82962d957997b1ab96e50eaba768b4f154fe09026a5a02ae702b9fb3cde7a82050decf4da29320e44d1c4387b4cb22e53b253bee0d6d4eb88c2c206c4af993eb8b57ac09f5df057d1b036801bc4a408d9fe092c07f9e5cd99a0a8e873efd3726bec47af2591a56b2a25041f96983c84a4f01324438dd66d04069f9c6fceaef65c32a7f5a19fcc60b2255719621eddc4753c738db3f32643826aa5382be43ea2273573357bbf50b247d92f2280729f3c123800b74dcc12cf799521e8ba0b9180b0ef6b3551b5bd23259a3f7515cb397d9f524fa4da0b5fb11376e2626f349f34000bea8ecd87f4f8adbac53b22c7b19ed03357b67da54b6fab838e65ea6cfdcaee123703587e05f21484e93f14a46132c751667b0e350063e99bfdc63c7a9e0bc25f504dfa90063cb5a2d8ef8e3076529668856028a9f7f73482df46962430cf7e0d4465e53bc2d12cd7693d7a7509de08b5f5a3e017ee24c1a829a3adf9c0e1267a31e258ca7bde6520682e0563383b211c2190beadd30933bf94eb37dd8ebfbcfb9573f9c6068428ea01be70562c32b415e51f404a786f506ab3b99038a7aff5c7eef8032ebb8a24846b195fbb8532d8387724d46f846dd3647d2f98d3e286e810262ba3fb8e46899d7989656e40648db0f75371fa05da80ad46ab956f151fd36263fff3422949135504613f55d8bc5fbe81bf0cf590b4f1ac08f36ae186ea4107d3e2f2b18aae32366e9d18db1c81b7ba57046570412ea71938bd2c5f4daad443b436fe22584a6db1f3f095a3a193b7b190e3c2b6f8fc8590df25cf178d6415942aa353d52e53ce2a2fd32975668b030c2b40b50988e12d26923c03d9ba2282e4ec399c7f6aaf3b38add8c83b2202ff4dd1e7b36da049496157988f810c7757417c354888e0428e47eab6158610581232b913968758bd9ff08454a353234fbc2bae4b112490ac407ab4acdbf5c3413486fce1fa747de6bd81e7b4b7f746f40bffa06ec9626bbd43e712af0508a562df8eda11c5b18b136af56d4c05005ac646b9ebb9dd020acb379d1d45a65355c9f8bc43484d481748648ca872933e117e8d7d51353527244efad83517b2d903e2fff6f617776dfe0a7d2b0121e5cef2011b389381e450e4c0d0173e714739d952a1c312d8f2ae5feb591e2ccd1025912e77d0b4996a99a2ecd96f17e2f40fca0dc36ee3266ff76c94b3048
bank	Zoë	aad48a67f58c806e/enrolment1/0	aad48a67f58c806e	1	7	1280	\\x3587d490f89766e330c47ac33eeb29c214df4d12b22e2a1dccd3b32017dc7410741e0dac2895cbf8c39db243c29c505a224a736574d0371e88d25716ec1bd04c237ee37b695e791063d8c5d533d0d2335a9a0f5d47a06728ae0421c230d7ba6734b0249fc9c3693c0e27057a3304f3f3c8d28f5ed2394ac7964b8c9f6d334694a055c4a2ea77165ef2c0688b1d10d24c18a9526bf013c494e1afca9b0d4da2594e50b0c293085ae8963b2f11e82890e0f1f5045bff23d64843233318409205dd1748ed1d2500c66bc91ab348fc8a4556d5ea2a3beae5bcc28107a1089b2acb1a5be8e7e654e6f72a1d931c8c7765aea0b0e38a1383d0b9a64c7dd3740b42d692e812531cb3f1acbc920479f5fa62294dae58b797b1d30608c01fde057447538012b8a730457b468021321f763318bf8c30e8d9e9ee727b85088715f064b7da7346f42806e6a543760a0adaaf3023a1846bfbe7829195a1ce464ac8714804a69f69f91c3ac246c51d70bf0ab8d2cb51dee17eaf243a3d6f005d6bafce28519edd78e9588f20ac56ba590f885a7f09bc3d7200615b89ed25d5fcbd0c263940d2fd136400836b503496509f983b56892fd8834a858a93a41ac0658ace96505c10716b72b4c891361a8c07f3b27f1d0d7363bfe0d9e2d644255239d95ac16a4748d0f01fa26c7db08a3a9ef88bcad51edd4acabb49e17be409e214409fe3f39323bcac834a06a2e8b8eeca40dc18006e6378bd711aaaf6cbf8400472696cf9d1cc4aa97dc673da565038bb2f28a8744240a7b218a0ed71de0656c07ecafa1f21ce2c0ef341351e704a19bb78797bbe3fc7e1bbc288d4542ed2a0f64cbb5b04228d5c1789f00fe60debf97670f093a91146b27baccb53b654913cc1b140f6c7647729c10e909528e42a6ad884fa66376b07f4af785eb218820d3789ffa594d0b344d220cc26ddef1426e52aec84d3d5cdbba9a0f29bd81d97b6eb50d28e09f1c588f355633ad9f431ce20d5f000c31ba3efd0949bdf8608c3a94f8a03be68017d5ef500ed8e5ac36886c67dec2941c9c460dc027dac074d33c0da280de09a9ecfa8939354f24575e85af2457de77defc66fd0e569f2d47740d1eea3429a9a4af2a7d287f4acabd860cc65d17376245aac7f1288a89f2d1e1b2d830aa7100f43689da14a9a9527f8ac3bf87bca5068af83ce5f7439b63e5404e150b7f17b27d9ba094f04ce726490a0e8450b3bc028cedac4049e8c73eeddd015dbe4784b8098b09dbd9dc928f2ade0e5900f92d410587571f819f9373d25ab500fa3bbb6f4d3e6b55f9cad0cbb011157dfa2adc0511a5285290bc73124a8c02938ae15349f86f915bbcff9cc15e6534620826f75e5cf30ce03afe7bedee811aea342846d957346c48eb16e311dfd713026d26bf93880a3d85e738d48202680caa5b1261235cbfde548fe140dbcdd3cfdc9465f09dee3eb4888602c2a8476ce01357a4512fa0dd982ff5a90d993712177ded2653b271e84b27cbf8fd62ee6706a6196c0119ab361caf96e14c4af12851eeefd22b8620d6ef8d54f72907eb8e306a82741a36c6a79df8b261a96919b2895fcb09d3e7f81b03eedf611fdbb16a3c932a7c361c8aaedd0b305002ec4e0198a30bf8070693fcca846c4a50639a0b3068b9e27df29ced81c16942e4ee58ef0cc605841d943355c87a42597369189db732469571e557998ee3147f04c4ec50295c27e216ac1a8dcf5114108ea053d0b47e584855be7169eeca26896c9f66605146a3abf39d119a695afd543b230ec42eeb99c670aba3950271bc0c25ee5150d2a3b2d845ed518d194662703803c083574f9b1bf062c6985425de4a07f5e48f6d5d2
\.
COPY public.repositories (name, policy, calibration_revision, calibration) FROM stdin;
default	{}	0	
bank	{"threshold":0.5,"retention_days":0,"require_consent":false,"keep_audio":false,"detect_replay":true}	0	
\.
COPY public.repository_uris (uri, repository) FROM stdin;
https://bank.example/new	bank
\.
COPY public.resources (id, client, repository, voiceprint, grants, granted_at) FROM stdin;
urn:voxverify:resource:a13c9c87a513c815e1e83f8be3b09eaf	loopback	bank	Zoë		0
\.
COPY public.static_sets (id, resource, expires_at, content) FROM stdin;
\.
COPY public.subscription_cursor (sequence) FROM stdin;
10
\.
COPY public.subscriptions (id, resource, client, repository, voiceprint, terms, grants, seen, wanted, due_at, held_until, failures, end_reason) FROM stdin;
\.
COPY public.tokens (name, hash, role, created_at) FROM stdin;
admin-8e7deee5	8efb8ec0a0c1915d9439ab77370102a423f5e22f387de5e4e9b0acb14e68b47b	admin	1797846288282
\.
COPY public.voiceprint_groups (repository, name, watchlist) FROM stdin;
\.
COPY public.voiceprints (repository, id, revision, model, created_at, updated_at, used_at, suspended, rejections, locked_until, sealed, retain_until) FROM stdin;
bank	José	4	campplus-92f29b94e6948786-telephone-1	1797846290288	1797846290288	1797846290288	0	0	0	\\xe5e458d09fa9751e9aaa58109dc7716849e2b0fd7aeaab5900befa2a9d219d5f3b7b88e4a389dbdbcbe212fe6edf1046604eaf68c86c018604b5d28e18aa442e1bf8f1607668c7964d3d55d43113b9edeb5d5c8ce4efee9dca01319082a958776b671293bc86ce6017cd421dee08be11492e18f84060bbefbb6f83b63749edb6e492da31af0b405ec491bf84b776cc621f174f8508283e88730f00abf8f8ad0193e1a5a013ce361f035131618b6620e31fe9479d421c6b759c35e2a732f7dcb2a63c50079a9cee0cb6870f77bc9c9d602af1d0f15098125ef43eaecd51d4d054071a4ed226ee4b9d67599718f04e019a7dec1bf81d6087a2e0c78cea089fe89ad73724e633a2eed449f265a2cf8446664b9c253208fc04aca2e9083e765f62236964939c28f0707136d15dfa4d4f2ce075a6c24501495ef115e60935703920d56d7100b99198f88c42fa702931836d80e8aea7221bc00c944557ffc21d6d159439e365078626640f52197648219f93441a12a27b7a68cfdb3f2295de3406c108c58a64d88a2768ab315e4f46fe9bfc242ccbd8a2b4b223156c23b864c3cdfffd3358d2e53e062b624d0ee3f1a867f31c3b4c51103e9efe8d61f0edc44a889e8b7b743885400dfeab226734292a856f42b5c233940f25c9268544bb91f4405d6075d7caf70689c8c5b0f987d05b5600f5cbfed540b01c610048d05ac86d0324a785c36e45780c34fbd4852473c811de80a8c26744e4a7f0f0cc20f0844591d08681624665871b2f9d87baa3647606d0bbdd8217863f264641fd7d72eae14e221b2a0cf60dd3195950ee271d40a657292f81fe5b05ba3651fc1ea989cb7712d33aedf1dc3af7d4c30278fdb28dbe894092abdfb9b8aeaef7d0befcd507ed1ccabb7001adeced01eb2edf6c24beb209e5c5a51588ebfa80d40ce2ea9366cb28fc9996e973e5432a14c9423b110690bd12b0ddeffa72bb3722135793c4268d38271254d9621e44ecdc0a9a29fa1cdc89c5cf6c232d1957ad7715bae87443eb684f37258876e6222a10cf772cc72706435663f11e9e5205b0295e6fb47b3334ffb2904e623135324ed35858322c21ee672aa8add0e2e92aa96f48d7331b228d3edac9675f5771de13a327acad2a951a0088a71e3736b0df86969747ad55df2d	0
bank	José	5	campplus-92f29b94e6948786-telephone-1	1797846290857	1797846290857	1797846290857	1	0	0	\\x7d7281c304545644faa8079152dd2bb11227cc3a05f16ead22bd8ad2a7f38ebfaae2705937a99d2f957715bc0a0c5a5ab9a60af1cfdae228c058fce61858537fa176e95740078b2bf42f1188600a40eeca3b5e821582c20580b4993d57f0a2f323fcbf371290d06accc6eeda19643e71d0ec016ea506cac02c42746519304470d3ca786cbb3486d379de2df25247baa71d5464976610f5fbd1d71d2d3092778b8483c2f3314f934fd50b923816c8e6da84be64719bc553e1024ae3b2c3b527cb4fd863dede3f9657a80855b350c38af829fd2aad1e2f8a7a4f21926302d9ef536e1c06c4d15ddf05cc9850b9d4f941e1e483e7aad9f98281525e34467bbe87266eea0176b1df9b51d6cae5d70b596d6548c0f126a9ff9b4177e6294eebfc7215d0c54cc4568309ed82c94fba22e4224179c6eb15eb3de54fd694cd2588aac3da68be689c4134fc15126b6416c419b1cd32a49e583a966a36ac47dbc1aefa0ffad43b613b4ba73fb6cb4faf8f3f4eaca50872badca063f2d6cff62db7afc232a9830093ea41978e12c84b4a67d1d92db7d425a85389c4760f974442c6898a08a931b0982159dfea8b547b45dc5923113ffc908e24efa8754564cf4c34de8628179e7f9c60c530719604007ed8b09bc470680c31f7ed1ba94ca1f8c5feec7ac7046abd730eba6a1563bc66a006c611a19fff95f4cfd08c7bda393d75fc9ba66a83e3f3ab26f9ffe477475db24522cfee400b23759066d73b21d8b82b6d00846e84b060a3be4ba57651203d29f9d6f6f485fc86eb4c4013e7060e570c08252cd44365e3ee4b448523c44aef219d307ca4a3d698137a55a2d2294d1d81dd568f31cf8b9d83b976a1d8050fe87d05a0a653db33ce55c6fa78180dc59f42abb11532ee78d6561564ae70e542b04d8c402cb6a0efe71e7fcdd004b8d26f41cb40c131cc40babada6d803e933e457f3cd014bbca7b79b676dcb325f6ac44261d71a229f6d1678ca97813ac3ce4a3182c613b36af28bcd557b227702c03834f7bb3f56c0c7df7146da050dc8d2a523c258987b27be680a213f11337df766fb6bc8abc396cfdb7f4d2b903e4918693f17493c52404443b60d9073593459c42ed03532e4c3c2763b86a9defe4d9651c0b685f250034843de76d48b1c48710dca9ea8f	0
bank	Zoë	7	campplus-92f29b94e6948786-telephone-1	1797846291816	1797846291816	1797846291816	0	0	0	\\x4dbd85979ad7d81d1c8e071a3fc5d44c53dcad3db02e759ebc8091a810e46962e306ce7b6d01d0a05a0edd9182d616e8e611b4037a54348a365e2eeeb4c97d7bd7a1692c6d0c435a536baeadade16440e063d5a0bab76918020f67245e21be727a4d6411a3e0996889d75a003aa65f6d42e268e5185bfc6570c0987c872dcf9a2dce54461b0d551aa59462896ba79694a45dab6f0170f11864a75a6617eaed572af1e45120c876a9718dc74a863b507a4e85762970c29ef293a03856441b715f7998d883b4c1329e7db6979ca725f2f42867dd12f7ccc4acbe185a4f96c2500e212fd9cc7c71d95c914859d3e2b8dd0fe729e218118d8aab6ede4994be2108528686d1991b04e40fa4893cc47d61a7ad4a492dadaab0212bc7dd19f75e8d196c8c8a2995d3955b05635ca78187a9c4744022a5cf716d9498102081d8062b40d194747cf96f65c09c66d26a7290a75d2988b5cb61eab09b7073ab4336a341ccc2077c75a2c05e713f563bd5d8b4cca0faa2ecf1dd5cc0d52928d52b1072b0d86921baf3ec845594c13fb897917283ee737e8179192e98f9efed44d5364e22abf388cd4f14565d380077fccfd6a404dc6066c868290f8a081e229ab013d0fdf7fefc66da29c8b9a924609cde2666a568461d70b785ac7e77eef01a6b1c383da9b8c1f998c3c685231413e300dec2c110bd81d8878d53311afe5c2cb88c34fa669e5840f200c8bd4c8588719ab77ed3807745056a92743a737c5428d1c45693737efa548957bd2fe271f79bd5d80fa75ca69190e0cab69d82c3ab1068f44b151edacb3ca7705159875d78ff3e324c2e02299efd8e9537138c02346e0f5a400a6ba7b9ac08979935737725ddbd8bc48fa87e2689924abb590eb2502daffdd3a3ac42f1bdb561d5ee6c4e4a6d80c2584150b23973ab33beff579610ab86fd778efd652a298fd8c3fb0ddea3e78c1a625877764b020509f1fa1faccaf7b1bcd56b09ba9d1c58554f15b38db3ab79963fa0eddde7febfec712cd54bafd30dbd09b04bb8c0dbc6ff4a472ad16db15d4c67f8a9921cfeb35db373eb4a7c6ec00f7c25ceee76835cec7a58b16c10ef4d3d3a6e6c3b3689d35797864f9673dda98beca6d9ecbc3a2aef730220c16def0ffead4965411f00f6c221345cc0df3752a3a3	0
\.
COPY public.waveforms (token_hash, owner, expires_at, size, media_type, sealed) FROM stdin;
\.
ALTER TABLE ONLY public.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (sequence);
ALTER TABLE ONLY public.consents
    ADD CONSTRAINT consents_pkey PRIMARY KEY (repository, id);
ALTER TABLE ONLY public.enrolment_audio
    ADD CONSTRAINT enrolment_audio_pkey PRIMARY KEY (repository, voiceprint, "position");
ALTER TABLE ONLY public.group_members
    ADD CONSTRAINT group_members_pkey PRIMARY KEY (repository, group_name, voiceprint);
ALTER TABLE ONLY public.rebuilt_templates
    ADD CONSTRAINT rebuilt_templates_pkey PRIMARY KEY (repository, voiceprint);
ALTER TABLE ONLY public.replay_traces
    ADD CONSTRAINT replay_traces_pkey PRIMARY KEY (repository, voiceprint, utterance);
ALTER TABLE ONLY public.repositories
    ADD CONSTRAINT repositories_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.repository_uris
    ADD CONSTRAINT repository_uris_pkey PRIMARY KEY (uri);
ALTER TABLE ONLY public.resources
    ADD CONSTRAINT resources_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.resources
    ADD CONSTRAINT resources_repository_voiceprint_client_key UNIQUE (repository, voiceprint, client);
ALTER TABLE ONLY public.static_sets
    ADD CONSTRAINT static_sets_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tokens
    ADD CONSTRAINT tokens_hash_key UNIQUE (hash);
ALTER TABLE ONLY public.tokens
    ADD CONSTRAINT tokens_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.voiceprint_groups
    ADD CONSTRAINT voiceprint_groups_pkey PRIMARY KEY (repository, name);
ALTER TABLE ONLY public.voiceprints
    ADD CONSTRAINT voiceprints_pkey PRIMARY KEY (repository, id);
ALTER TABLE ONLY public.waveforms
    ADD CONSTRAINT waveforms_pkey PRIMARY KEY (token_hash);
CREATE INDEX changes_by_kind ON public.changes USING btree (kind, repository, sequence);
CREATE INDEX changes_by_voiceprint ON public.changes USING btree (voiceprint, sequence);
CREATE INDEX changes_by_voiceprint_and_kind ON public.changes USING btree (voiceprint, kind, sequence);
CREATE INDEX consents_by_expiry ON public.consents USING btree (expires_at) WHERE ((expires_at > 0) AND (state = 'given'::text));
CREATE INDEX groups_by_member ON public.group_members USING btree (repository, voiceprint);
CREATE INDEX static_sets_by_resource ON public.static_sets USING btree (resource);
CREATE INDEX subscriptions_by_record ON public.subscriptions USING btree (repository, voiceprint);
CREATE INDEX subscriptions_by_time ON public.subscriptions USING btree (due_at);
CREATE INDEX voiceprints_by_retention ON public.voiceprints USING btree (repository, retain_until) WHERE (retain_until > 0);
CREATE INDEX voiceprints_by_use ON public.voiceprints USING btree (repository, used_at);
CREATE INDEX waveforms_by_expiry ON public.waveforms USING btree (expires_at, size);
CREATE INDEX waveforms_by_owner ON public.waveforms USING btree (owner);
ALTER TABLE ONLY public.consents
    ADD CONSTRAINT consents_repository_fkey FOREIGN KEY (repository) REFERENCES public.repositories(name) ON DELETE CASCADE;
ALTER TABLE ONLY public.enrolment_audio
    ADD CONSTRAINT enrolment_audio_repository_voiceprint_fkey FOREIGN KEY (repository, voiceprint) REFERENCES public.voiceprints(repository, id) ON DELETE CASCADE;
ALTER TABLE ONLY public.group_members
    ADD CONSTRAINT group_members_repository_group_name_fkey FOREIGN KEY (repository, group_name) REFERENCES public.voiceprint_groups(repository, name) ON DELETE CASCADE;
ALTER TABLE ONLY public.group_members
    ADD CONSTRAINT group_members_repository_voiceprint_fkey FOREIGN KEY (repository, voiceprint) REFERENCES public.voiceprints(repository, id) ON DELETE CASCADE;
ALTER TABLE ONLY public.rebuilt_templates
    ADD CONSTRAINT rebuilt_templates_repository_voiceprint_fkey FOREIGN KEY (repository, voiceprint) REFERENCES public.voiceprints(repository, id) ON DELETE CASCADE;
ALTER TABLE ONLY public.replay_traces
    ADD CONSTRAINT replay_traces_repository_voiceprint_fkey FOREIGN KEY (repository, voiceprint) REFERENCES public.voiceprints(repository, id) ON DELETE CASCADE;
ALTER TABLE ONLY public.repository_uris
    ADD CONSTRAINT repository_uris_repository_fkey FOREIGN KEY (repository) REFERENCES public.repositories(name) ON DELETE CASCADE;
ALTER TABLE ONLY public.resources
    ADD CONSTRAINT resources_repository_fkey FOREIGN KEY (repository) REFERENCES public.repositories(name) ON DELETE CASCADE;
ALTER TABLE ONLY public.static_sets
    ADD CONSTRAINT static_sets_resource_fkey FOREIGN KEY (resource) REFERENCES public.resources(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.voiceprint_groups
    ADD CONSTRAINT voiceprint_groups_repository_fkey FOREIGN KEY (repository) REFERENCES public.repositories(name) ON DELETE CASCADE;
ALTER TABLE ONLY public.voiceprints
    ADD CONSTRAINT voiceprints_repository_fkey FOREIGN KEY (repository) REFERENCES public.repositories(name);
