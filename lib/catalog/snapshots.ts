import { byKey } from '../graph'
import { keyOfOid, oidsOf, type Reader } from './reader'
import { jsonList, readShapes, type Shape } from './shapes'
import { DEPENDS_ON_RELATION, type LiveView } from './views'

export interface Grant {
  readonly column: string | null
  /** `null` is PUBLIC. */
  readonly grantee: string | null
  readonly grantor: string
  readonly privilege: string
  readonly grantable: boolean
}

/** Something that hangs on a view and would go with it, and the statement that puts it back. */
export interface Attachment {
  /** A `setting` shapes the build; a `note` only annotates; `index` ties it to one index. */
  readonly kind: 'setting' | 'trigger' | 'rule' | 'default' | 'statistics' | 'note'
  readonly what: string
  readonly sql: string
  readonly column: string | null
  readonly index: string | null
}

/** Something that stops the view from being dropped. */
export interface Dependent {
  readonly what: string
  /** The key of the relation that it is part of, if it is. */
  readonly host: string | null
}

export interface Belongings {
  readonly key: string
  readonly owner: string
  readonly options: readonly string[]
  readonly accessMethod: string | null
  /** Whether anything was ever granted or revoked on the view itself. */
  readonly hasAcl: boolean
  readonly grants: readonly Grant[]
  readonly attachments: readonly Attachment[]
  readonly dependents: readonly Dependent[]
}

/** All that it takes to bring a view back as it was. `pgviews_metadata` stores this form. */
export interface Snapshot extends LiveView, Shape, Belongings {
  /** A migration dropped this very view, not something beneath it. */
  readonly droppedByName?: boolean
  /** A migration dropped something beneath it with CASCADE. */
  readonly droppedByCascade?: boolean
  /**
   * A copy of its old rows serves under its name, with its grants. This is then the view to build, with
   * those of its indexes and attachments that the copy cannot have as they are.
   */
  readonly standIn?: boolean
}

const GRANTS = `
  SELECT acls.column, pg_get_userbyid(nullif(e.grantee, 0)) AS grantee, pg_get_userbyid(e.grantor) AS grantor,
    e.privilege_type AS privilege, e.is_grantable AS grantable
  FROM (
    SELECT 0 AS position, NULL::name AS column, coalesce(c.relacl, acldefault('r', c.relowner)) AS acl
    UNION ALL SELECT attnum, attname, attacl FROM pg_attribute WHERE attrelid = c.oid AND cardinality(attacl) > 0
  ) acls, aclexplode(acls.acl) WITH ORDINALITY e
  WHERE cardinality(acls.acl) > 0
  ORDER BY acls.position, e.ordinality`

/** Only n_distinct options are the user's: a server may keep bookkeeping of its own in attoptions. */
const COLUMN_SETTINGS = `
  SELECT 'setting', format('the setting %s of column %I', setting, a.attname),
    format('ALTER TABLE %s ALTER COLUMN %I SET %s', self, a.attname, setting), a.attname::text, NULL
  FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid, unnest(ARRAY[
    CASE WHEN a.attstattarget >= 0 THEN 'STATISTICS ' || a.attstattarget END,
    CASE WHEN a.attstorage <> t.typstorage THEN 'STORAGE ' ||
      CASE a.attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END END,
    CASE a.attcompression WHEN 'p' THEN 'COMPRESSION pglz' WHEN 'l' THEN 'COMPRESSION lz4' END,
    (SELECT '(' || string_agg(option, ', ') || ')' FROM unnest(a.attoptions) option WHERE option LIKE 'n\\_distinct%')
  ]) setting
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND setting IS NOT NULL AND c.relkind = 'm'`

/** Everything of the view that can have a comment or a security label, as COMMENT ON names it. */
const PARTS = `
  SELECT 'pg_class'::regclass AS class, c.oid AS id, 0 AS subid, NULL::text AS column, NULL::text AS index,
    CASE c.relkind WHEN 'm' THEN 'MATERIALIZED VIEW ' ELSE 'VIEW ' END || self AS part
  UNION ALL SELECT 'pg_class', c.oid, attnum, attname, NULL, format('COLUMN %s.%I', self, attname)
    FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
  UNION ALL SELECT 'pg_class', ic.oid, 0, NULL, ic.relname, 'INDEX ' || ic.oid::regclass
    FROM pg_index JOIN pg_class ic ON ic.oid = indexrelid WHERE indrelid = c.oid AND indisvalid
  UNION ALL SELECT tableoid, oid, 0, NULL, NULL, format('TRIGGER %I ON %s', tgname, self)
    FROM pg_trigger WHERE tgrelid = c.oid
  UNION ALL SELECT tableoid, oid, 0, NULL, NULL, format('RULE %I ON %s', rulename, self)
    FROM pg_rewrite WHERE ev_class = c.oid
  UNION ALL SELECT tableoid, oid, 0, NULL, NULL, format('STATISTICS %s.%I', stxnamespace::regnamespace, stxname)
    FROM pg_statistic_ext WHERE stxrelid = c.oid`

const ATTACHMENTS = `
  SELECT kind, what, sql, "column", index FROM (
    ${COLUMN_SETTINGS}
    UNION ALL SELECT 'setting', 'the parameter toast.' || option,
      format('ALTER TABLE %s SET (toast.%I = %L)', self, split_part(option, '=', 1), split_part(option, '=', 2)), NULL, NULL
      FROM pg_class toast, unnest(toast.reloptions) option WHERE toast.oid = c.reltoastrelid
    UNION ALL SELECT 'trigger', format('the trigger %I', tgname), pg_get_triggerdef(oid), NULL, NULL
      FROM pg_trigger WHERE tgrelid = c.oid
    UNION ALL SELECT 'rule', format('the rule %I', rulename),
      'CREATE OR REPLACE' || rtrim(substr(pg_get_ruledef(oid), length('CREATE ')), ';'), NULL, NULL
      FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1'
    UNION ALL SELECT 'default', format('the default of column %I', attname),
      format('ALTER TABLE %s ALTER COLUMN %I SET DEFAULT %s', self, attname, pg_get_expr(adbin, adrelid)), attname, NULL
      FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum WHERE adrelid = c.oid
    UNION ALL SELECT 'statistics', format('the statistics object %I', stxname),
      concat_ws('; ', pg_get_statisticsobjdef(oid),
        format('ALTER STATISTICS %s OWNER TO %I', statistics, pg_get_userbyid(stxowner)),
        CASE WHEN stxstattarget >= 0 THEN format('ALTER STATISTICS %s SET STATISTICS %s', statistics, stxstattarget) END),
      NULL, NULL
      FROM pg_statistic_ext, format('%s.%I', stxnamespace::regnamespace, stxname) statistics WHERE stxrelid = c.oid
    UNION ALL SELECT 'note', format('clustering on %I', ic.relname),
      format('ALTER TABLE %s CLUSTER ON %I', self, ic.relname), NULL, ic.relname
      FROM pg_index JOIN pg_class ic ON ic.oid = indexrelid WHERE indrelid = c.oid AND indisclustered
    UNION ALL SELECT 'note', format('the %s on %s', label, part), format('%s ON %s IS %L', command, part, text),
      parts.column, parts.index
      FROM (${PARTS}) parts, LATERAL (
        SELECT 'comment', 'COMMENT', description
          FROM pg_description WHERE objoid = id AND classoid = class AND objsubid = subid
        UNION ALL SELECT 'security label', format('SECURITY LABEL FOR %I', provider), label
          FROM pg_seclabel WHERE objoid = id AND classoid = class AND objsubid = subid
      ) notes(label, command, text)
  ) attached(kind, what, sql, "column", index)
  ORDER BY kind = 'note', what`

const DEPENDENTS = `
  SELECT DISTINCT what, ${keyOfOid('host')} AS host FROM (
    SELECT pg_describe_object(d.classid, d.objid, 0) AS what, CASE d.classid
      WHEN 'pg_class'::regclass THEN coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = d.objid), d.objid)
      WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = d.objid)
      WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = d.objid)
      WHEN 'pg_attrdef'::regclass THEN (SELECT adrelid FROM pg_attrdef WHERE oid = d.objid)
      WHEN 'pg_statistic_ext'::regclass THEN (SELECT stxrelid FROM pg_statistic_ext WHERE oid = d.objid)
    END AS host
    FROM pg_depend d WHERE ${DEPENDS_ON_RELATION} AND d.deptype <> 'i'
    UNION ALL SELECT pg_describe_object(refclassid, refobjid, 0), NULL
    FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'
  ) used WHERE host IS DISTINCT FROM c.oid ORDER BY 1`

export async function readSnapshots(
  read: Reader,
  views: readonly LiveView[],
): Promise<Map<string, Snapshot>> {
  if (views.length === 0) return new Map()
  const shapes = await readShapes(read, views)
  const belongings = byKey(
    await read<Belongings>(`
      SELECT ${keyOfOid('c.oid')} AS key, pg_get_userbyid(c.relowner) AS owner, coalesce(c.reloptions, '{}') AS options,
        (SELECT amname FROM pg_am WHERE oid = c.relam) AS "accessMethod", c.relacl IS NOT NULL AS "hasAcl",
        ${jsonList(GRANTS)} AS grants, ${jsonList(ATTACHMENTS)} AS attachments, ${jsonList(DEPENDENTS)} AS dependents
      FROM (${oidsOf(views)}) wanted JOIN pg_class c USING (oid), format('%s', c.oid::regclass) self`),
  )
  return byKey(
    views
      .filter(({ key }) => shapes.has(key) && belongings.has(key))
      .map((view) => ({ ...view, ...shapes.get(view.key)!, ...belongings.get(view.key)! })),
  )
}
