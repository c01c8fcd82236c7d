import { byKey, type Name } from '../sql/name'
import { INVARIANTS, QUERY_RULE, type ViewInvariants } from './access'
import { type ColumnUse, columnUsesOf } from './column-uses'
import { type Dependent, dependentsOf, readRoutines, type Routine } from './dependents'
import { jsonList, keyOfName } from './fragments'
import { readViewsOfParts, relationsOf } from './parts'
import { readAbout, type Reader } from './reader'
import { readShapes, type Shape } from './shapes'
import { DEPENDS_ON_RELATION, type LiveView } from './views'

/** Something that hangs on a view and would go with it, and the statement that puts it back. */
export interface Attachment {
  /** A `setting` has to be there before the fill. A `note`, such as a comment, can come last. */
  readonly kind: 'setting' | 'trigger' | 'rule' | 'default' | 'statistics' | 'note'
  readonly what: string
  readonly sql: string
  readonly column: string | null
  readonly index: string | null
  /** The parts of a statistics object, so that it can be made under another name. */
  readonly statistics?: Statistics | null
}

export interface Statistics extends Name {
  /** What stands between its name and FROM in CREATE STATISTICS. */
  readonly body: string
  readonly owner: string
  readonly target: number | null
}

export interface SnapshotDetails extends ViewInvariants {
  readonly options: readonly string[]
  readonly accessMethod: string | null
  /** The schemas of the operators, other than PostgreSQL's own, that it or anything on it uses. */
  readonly operatorSchemas?: readonly string[]
  /** Absent in what an earlier release saved. */
  readonly columnUses?: readonly ColumnUse[]
  readonly attachments: readonly Attachment[]
  readonly dependents: readonly Dependent[]
}

/** All that it takes to bring a view back as it was. `pgviews_metadata` stores this form. */
export interface Snapshot extends LiveView, Shape, SnapshotDetails {
  /** The functions and policies among its dependents that can be pointed at a successor. */
  readonly routines?: readonly Routine[]
  /** A migration dropped this very view, not something beneath it. */
  readonly droppedByName?: boolean
  /** A migration dropped something beneath it with CASCADE. */
  readonly droppedByCascade?: boolean
  /** The columns that it used before a migration left it down, by their table's OID and their number. */
  readonly guarded?: readonly { readonly table: string; readonly number: number }[]
  /**
   * A copy of its old rows serves under its name, with its grants. This is then the view to build, with
   * those of its indexes and attachments that the copy cannot have as they are.
   */
  readonly standIn?: boolean
}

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
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND setting IS NOT NULL AND c.relkind <> 'v'`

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
    FROM pg_statistic_ext WHERE stxrelid = c.oid
  UNION ALL SELECT 'pg_type', c.reltype, 0, NULL, NULL, 'TYPE ' || self`

const STATISTICS = `
  SELECT 'statistics', format('the statistics object %I', stxname),
    concat_ws('; ', definition, format('ALTER STATISTICS %s OWNER TO %I', statistics, pg_get_userbyid(stxowner)),
      CASE WHEN stxstattarget >= 0 THEN format('ALTER STATISTICS %s SET STATISTICS %s', statistics, stxstattarget) END),
    NULL, NULL, json_build_object('schema', nspname, 'name', stxname, 'key', ${keyOfName('nspname', 'stxname')},
      'body', left(substr(definition, length('CREATE STATISTICS ' || statistics) + 1), -length('FROM ' || self)),
      'owner', pg_get_userbyid(stxowner), 'target', nullif(stxstattarget, -1))
  FROM pg_statistic_ext s JOIN pg_namespace n ON n.oid = stxnamespace,
    format('%I.%I', nspname, stxname) statistics, pg_get_statisticsobjdef(s.oid) definition
  WHERE stxrelid = c.oid`

const ATTACHMENTS = `
  SELECT * FROM (SELECT *, NULL::json AS statistics FROM (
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
    UNION ALL SELECT 'note', format('the statistics target of column %s of %I', attnum, ic.relname),
      format('ALTER INDEX %s ALTER COLUMN %s SET STATISTICS %s', ic.oid::regclass, attnum, attstattarget), NULL, ic.relname
      FROM pg_index JOIN pg_class ic ON ic.oid = indexrelid JOIN pg_attribute ON attrelid = ic.oid
      WHERE indrelid = c.oid AND indisvalid AND attstattarget >= 0
    UNION ALL SELECT 'note', 'the grants on its row type', concat_ws('; ',
        format('REVOKE ALL ON TYPE %s FROM PUBLIC, %I', self, pg_get_userbyid(typowner)),
        (SELECT string_agg(format('GRANT USAGE ON TYPE %s TO %s%s', self, coalesce(quote_ident(pg_get_userbyid(nullif(grantee, 0))), 'PUBLIC'),
          CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END), '; ') FROM aclexplode(nullif(typacl, '{}')))), NULL, NULL
      FROM pg_type WHERE oid = c.reltype AND typacl IS NOT NULL
    UNION ALL SELECT 'note', format('clustering on %I', ic.relname),
      format('ALTER TABLE %s CLUSTER ON %I', self, ic.relname), NULL, ic.relname
      FROM pg_index JOIN pg_class ic ON ic.oid = indexrelid WHERE indrelid = c.oid AND indisclustered
    UNION ALL SELECT 'note', format('the %s %s', label, part), command, parts.column, parts.index
      FROM (${PARTS}) parts, LATERAL (
        SELECT 'comment on', format('COMMENT ON %s IS %L', part, description)
          FROM pg_description WHERE objoid = id AND classoid = class AND objsubid = subid
        UNION ALL SELECT 'security label on', format('SECURITY LABEL FOR %I ON %s IS %L', provider, part, label)
          FROM pg_seclabel WHERE objoid = id AND classoid = class AND objsubid = subid
        UNION ALL SELECT format('tie to the extension %I of', extname), format('ALTER %s DEPENDS ON EXTENSION %I', part, extname)
          FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
          WHERE objid = id AND classid = class AND objsubid = subid AND deptype = 'x'
      ) notes(label, command)
  ) attached(kind, what, sql, "column", index)
  UNION ALL ${STATISTICS}) attachments ORDER BY kind = 'note', what`

const OPERATOR_SCHEMAS = `
  SELECT DISTINCT nspname FROM pg_depend d
    JOIN pg_depend used ON used.classid = d.classid AND used.objid = d.objid AND used.refclassid = 'pg_operator'::regclass
    JOIN pg_operator o ON o.oid = used.refobjid JOIN pg_namespace n ON n.oid = o.oprnamespace
  WHERE ${DEPENDS_ON_RELATION} AND (d.classid <> 'pg_rewrite'::regclass OR d.deptype <> 'n') ORDER BY 1`

/** Makes a COMMENT or a SECURITY LABEL statement call its view by this kind: VIEW or MATERIALIZED VIEW. */
export function forKind(sql: string, kind: string): string {
  return sql.replace(/^(COMMENT ON|SECURITY LABEL FOR \S+ ON) (MATERIALIZED )?VIEW /, `$1 ${kind} `)
}

/** Whether an attachment belongs on the relation that holds the view's rows. */
export function concernsRows({ kind, index }: Attachment): boolean {
  return kind === 'setting' || kind === 'statistics' || index !== null
}

/** Describes a view and its parts as the one materialized view that they stand for. */
function withParts(
  view: LiveView,
  own: SnapshotDetails,
  rows: SnapshotDetails,
  query: SnapshotDetails,
): SnapshotDetails {
  const table = new RegExp(`("([^"]|"")+"|\\w+)\\.${view.parts!.rows.name}\\b`, 'g')
  const attachments = [...rows.attachments.filter(concernsRows), ...own.attachments]
  return {
    ...own,
    options: rows.options,
    accessMethod: rows.accessMethod,
    operatorSchemas: [...new Set([own, rows, query].flatMap(({ operatorSchemas = [] }) => operatorSchemas))],
    attachments: attachments.map((attachment) => ({
      ...attachment,
      sql: forKind(attachment.sql, 'MATERIALIZED VIEW').replace(table, () => view.key),
    })),
  }
}

const DETAILS = `${INVARIANTS}, coalesce(c.reloptions, '{}') AS options, ${columnUsesOf('pg_rewrite', 'query.rule')} AS "columnUses",
  (SELECT amname FROM pg_am WHERE oid = c.relam) AS "accessMethod", ARRAY(${OPERATOR_SCHEMAS}) AS "operatorSchemas",
  (SELECT ${jsonList(ATTACHMENTS)} FROM format('%s', c.oid::regclass) self) AS attachments,
  ${jsonList(dependentsOf(DEPENDS_ON_RELATION))} AS dependents`

export async function readSnapshots(
  read: Reader,
  views: readonly LiveView[],
): Promise<Map<string, Snapshot>> {
  const shapes = await readShapes(read, views)
  const relations = views.flatMap((view) => [view, ...relationsOf(view.parts)])
  const details = await readAbout<SnapshotDetails>(read, relations, DETAILS, { beside: QUERY_RULE })
  const all = [...details.values()].flatMap(({ dependents }) => dependents)
  const [hosts, oids] = [all.flatMap(({ host }) => host ?? []), all.flatMap(({ routine }) => routine ?? [])]
  const [viewOf, known] = [await readViewsOfParts(read, hosts), await readRoutines(read, oids)]
  return byKey(
    views.flatMap((view) => {
      const [own, rows, query] = [view, ...relationsOf(view.parts)].map(({ key }) => details.get(key))
      const shape = shapes.get(view.key)
      if (!shape || !own) return []
      const dependents = own.dependents.map((one) => ({ ...one, host: one.host && viewOf(one.host) }))
      const routines = known.filter(({ oid }) => dependents.some(({ routine }) => routine === oid))
      const merged = rows && query ? withParts(view, own, rows, query) : own
      return { ...view, ...shape, ...merged, dependents, routines }
    }),
  )
}
