const OWN = `c.relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema', 'pg_toast')`

/** `pg_locks` without the databases of the tests that run alongside. */
export const LOCKS = `(SELECT * FROM pg_locks
  WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())) locks`

export const oid = (db, name) => db.value('SELECT to_regclass($1)::oid', [name])
export const oids = (db, ...names) =>
  db.column('SELECT to_regclass(name)::oid FROM unnest($1::text[]) name', [names])

export const viewNames = (db) =>
  db.column(`SELECT c.oid::regclass::text FROM pg_class c WHERE relkind IN ('v', 'm') AND ${OWN} ORDER BY 1`)

export const columnsOf = (db, name) =>
  db.column(
    `SELECT attname || ' ' || format_type(atttypid, atttypmod) FROM pg_attribute
     WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum`,
    [name],
  )

/** Index definitions by name, from `USING` on. */
export async function indexesOf(db, name) {
  const rows = await db.rows(
    `SELECT relname, CASE WHEN indisunique THEN 'UNIQUE ' ELSE '' END || split_part(pg_get_indexdef(indexrelid), ' USING ', 2) AS definition
     FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = $1::regclass ORDER BY 2`,
    [name],
  )
  return Object.fromEntries(rows.map(({ relname, definition }) => [relname, definition]))
}

const list = (query) => `ARRAY(SELECT (${query.replace(' FROM ', ')::text FROM ')} ORDER BY 1)`

const BELONGINGS = `relowner::regrole::text AS owner,
  ${list(`acl FROM unnest(coalesce(relacl, acldefault('r', relowner))) acl`)} AS grants,
  ${list('option FROM unnest(reloptions) option')} AS options,
  ${list('attname, acl FROM pg_attribute, unnest(attacl) acl WHERE attrelid = c.oid')} AS column_grants,
  ${list(`(pg_identify_object(classoid, objoid, objsubid)).identity, description FROM pg_description
    WHERE objoid = c.oid OR objoid IN (SELECT objid FROM pg_depend WHERE refobjid = c.oid AND deptype = 'a')`)} AS comments,
  ${list('pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = c.oid')} AS triggers,
  ${list(`pg_get_ruledef(oid) FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1'`)} AS rules,
  ${list('pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = c.oid')} AS defaults,
  ${list('pg_get_indexdef(indexrelid), indisclustered FROM pg_index WHERE indrelid = c.oid')} AS indexes,
  ${list('pg_get_statisticsobjdef(oid) FROM pg_statistic_ext WHERE stxrelid = c.oid')} AS statistics,
  ${list(`attname, attstattarget, option FROM pg_attribute, unnest(attoptions) option
    WHERE attrelid = c.oid AND option LIKE 'n_distinct%'`)} AS settings`

/** All that hangs on a view, read without the package's help. */
export const belongings = async (db, name) =>
  (await db.rows(`SELECT ${BELONGINGS} FROM pg_class c WHERE oid = $1::regclass`, [name]))[0]

/** Every relation, schema and metadata row, for showing that nothing changed. */
export async function catalogState(db) {
  return {
    relations: await db.rows(`
      SELECT c.oid, c.oid::regclass::text AS name, relkind, relfilenode, relispopulated, pg_get_viewdef(c.oid), ${BELONGINGS},
        ${list('attnum, attname, atttypid, atttypmod FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0')} AS columns
      FROM pg_class c WHERE ${OWN} AND c.relname NOT ILIKE '%migrations%' AND c.relname NOT LIKE 'PK\\_%' ORDER BY 2`),
    schemas: await db.column('SELECT nspname FROM pg_namespace ORDER BY 1'),
    metadata:
      (await oid(db, 'pgviews_metadata')) && (await db.rows('SELECT * FROM pgviews_metadata ORDER BY 1, 2')),
  }
}

/** Temporary names that an operation left behind. */
export const debris = (db) =>
  db.column(`SELECT typname FROM pg_type WHERE typname ~ 'pgviews_(new|old|trial|stand_in)'
    UNION SELECT relname FROM pg_class WHERE relname ~ 'pgviews_(new|old|trial|stand_in)'
    UNION SELECT proname FROM pg_proc WHERE proname ~ '^pgviews_' AND NOT EXISTS (SELECT FROM pg_depend WHERE refobjid = oid)`)

export const serverVersion = async (db) => Math.floor((await db.value('SHOW server_version_num')) / 10000)

/** A tablespace inside the data folder needs no path that the server can reach. PostgreSQL has them from 14.5. */
export const hasInPlaceTablespaces = (db) =>
  db.value("SELECT current_setting('allow_in_place_tablespaces', true) IS NOT NULL")
