import type { EntityMetadata } from 'typeorm'
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata'
import type { DeclaredIndex, DeclaredView } from '../declare/declared-view'
import { millisecondsOf } from '../declare/duration'
import { type EntityInfo, type EntityLookup, listOf, type Report } from '../declare/entities'
import type { Class, PgViewOptions } from '../declare/options'
import { optionsOf } from '../declare/registry'
import { MAX_NAME_BYTES, namesOf, truncated } from '../postgres/sql/name'
import { withoutComments } from '../postgres/sql/script'
import { describeIndexes, incrementalKey } from './describe-indexes'

function viewOptions({
  securityInvoker,
  securityBarrier,
  checkOption,
}: PgViewOptions): DeclaredView['options'] {
  const values = {
    security_invoker: securityInvoker,
    security_barrier: securityBarrier,
    check_option: checkOption === true ? 'cascaded' : checkOption,
  }
  return Object.fromEntries(
    Object.entries(values)
      .filter(([, value]) => value !== undefined)
      .map(([option, value]) => [option, value === false ? null : String(value).toLowerCase()]),
  )
}

function grantsOf({ grants = {} }: PgViewOptions): DeclaredView['grants'] {
  return new Map(
    Object.entries(grants).map(([role, privileges]) => [
      ['PUBLIC', 'public'].includes(role) ? null : role,
      [...new Set(privileges.map((privilege) => String(privilege).toUpperCase()))],
    ]),
  )
}

function numberPropertiesOf({ columns, connection }: EntityMetadata): DeclaredView['numberProperties'] {
  const isNumber = ({ target, propertyName }: ColumnMetadata): boolean =>
    typeof target === 'function' &&
    Reflect.getMetadata('design:type', target.prototype, propertyName) === Number
  const keepsStrings = (column: ColumnMetadata): boolean =>
    !column.transformer && !column.enum && connection.driver.prepareHydratedValue('1', column) === '1'
  return new Map(
    columns
      .filter((column) => isNumber(column) && keepsStrings(column))
      .map(({ databaseName, propertyPath }) => [truncated(databaseName), propertyPath]),
  )
}

function checkView(view: DeclaredView, report: Report): void {
  const names = [view.schema, view.name, ...namesOf(view.indexes), ...view.grants.keys()]
  for (const name of names) {
    if (Buffer.byteLength(name ?? '') <= MAX_NAME_BYTES) continue
    report({
      problem: `The name "${name}" is over PostgreSQL's ${MAX_NAME_BYTES} bytes.`,
      nextStep: 'Shorten it.',
    })
  }
  if (view.incremental?.length === 0) {
    report({
      problem: 'incremental needs a key: the columns by which rows are recomputed.',
      nextStep: "Write incremental: { key: ['id'] }, or give the class a key or a concurrentIndex.",
    })
  }
}

/** Whether an index serves a concurrent refresh: it is unique, has all rows, and lists no expression. */
function allowsConcurrentRefresh({ unique, where, body }: DeclaredIndex): boolean {
  const keys = withoutComments(body)
    .replace(/"[^"]*"/g, '')
    .replace(/ INCLUDE \(.*/s, '')
  return unique && where === null && keys.indexOf('(') === keys.lastIndexOf('(')
}

function checkRefreshMode(view: DeclaredView, report: Report): void {
  const { refreshMode, refreshOn, indexes } = view
  if (view.incremental && refreshMode) {
    report({
      problem: 'refreshMode does not apply to an incremental view, which is always refreshed by key.',
      nextStep: 'Remove it.',
    })
  }
  // The indexes of a view that is only mapped are not declared.
  if (view.incremental || view.source === undefined) return
  if (refreshMode === 'concurrently' && !indexes.some(allowsConcurrentRefresh)) {
    report({
      problem: "refreshMode: 'concurrently' needs a unique index on plain columns and all rows.",
      nextStep: "Add concurrentIndex, or write refreshMode: 'swap'.",
    })
  }
  if (
    !refreshMode &&
    refreshOn.length > 0 &&
    !indexes.some(({ unique, where }) => unique && where === null)
  ) {
    report({
      problem: 'refreshOn refreshes concurrently, which needs a unique index.',
      nextStep: "Add concurrentIndex, or write refreshMode: 'swap'.",
    })
  }
}

/** Reads a view's declaration off its options and the metadata that TypeORM built for it. */
export function describeView(metadata: EntityMetadata, lookup: EntityLookup, report: Report): DeclaredView {
  const options = optionsOf(metadata.target)!
  const entities = (option: 'dependencies' | 'dependsOn' | 'refreshOn'): EntityInfo[] =>
    listOf(options[option], option, report).flatMap((reference) => {
      const source = lookup.find(reference, option, report)
      if (!source || lookup.isListed(source)) return source ?? []
      // A table is harmless as a dependency, listed or not.
      if (option === 'refreshOn' || optionsOf(source.target)) {
        report({
          problem: `${option} names ${source.name}, which this data source lacks.`,
          nextStep: 'List it in entities.',
        })
      }
      return []
    })

  const materialized = options.materialized === true
  const view: DeclaredView = {
    target: metadata.target as Class,
    schema: metadata.schema,
    name: metadata.tableName,
    materialized,
    source: options.synchronize === false ? undefined : (options.sql ?? options.expression),
    columns: metadata.columns
      .filter((column) => !column.isVirtualProperty)
      .map((column) => truncated(column.databaseName)),
    numberProperties: numberPropertiesOf(metadata),
    dependencies: [...entities('dependencies'), ...entities('dependsOn')]
      .map(({ target }) => target as Class)
      .filter(optionsOf),
    options: viewOptions(options),
    grants: grantsOf(options),
    // The server would store a lone surrogate as U+FFFD, which would then never match.
    comment: options.comment && Buffer.from(options.comment).toString(),
    indexes: materialized ? describeIndexes(metadata, options) : [],
    incremental: incrementalKey(metadata, options),
    withData: options.withData ?? true,
    tablespace: options.tablespace ?? null,
    readOnly: materialized || options.readOnly === true,
    refreshOn: entities('refreshOn').map(({ target }) => target),
    maxLag: millisecondsOf(options.maxLag),
    refreshMode: options.refreshMode,
  }
  checkView(view, report)
  checkRefreshMode(view, report)
  return view
}
