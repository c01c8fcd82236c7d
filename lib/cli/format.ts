import { DURATION_UNITS } from '../declare/duration'
import type { Class } from '../declare/options'
import type { GenerateResult } from '../generate/generate'
import { display } from '../postgres/sql/name'
import type { RefreshResult, ViewHealth } from '../refresh/results'
import { type GraphNode, nodeName, type ViewResult, type ViewStatus } from '../sync/results'
import type { RehearsedMigration } from './rehearsal/account'
import type { RehearsalReport } from './rehearsal/rehearse'

const NOTHING = 'No views.'

/** A class becomes its name, and the lack of one `null`. */
export function toJson(results: object, indent = 2): string {
  const replacer = (key: string, value?: Class): unknown => (key === 'view' ? (value?.name ?? null) : value)
  return JSON.stringify(results, replacer, indent)
}

/** Masks the password in a connection URL, which an error from the user's own file may quote. */
export function formatError({ code, message }: { code: string | null; message: string }): string {
  return `${code ?? 'error'}: ${message.replace(/(\w:\/\/[^\s:/]*:)\S*@/g, '$1***@')}`
}

function aligned(rows: readonly (readonly string[])[]): string[] {
  const widths = rows[0]?.map((_, column) => Math.max(...rows.map((row) => row[column]!.length))) ?? []
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('  ')
      .trimEnd(),
  )
}

const COLOURS: Readonly<Record<string, number>> = { '-': 31, '+': 32, '@': 36 }

/** A control character in a query's string must not reach the terminal. */
function printable(line: string): string {
  return line.replace(
    /(?![\t\r])\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )
}

function coloured(line: string): string {
  const colour = process.stdout.isTTY && process.stdout.hasColors() && COLOURS[line[0]!]
  return colour ? `\x1b[${colour}m${line}\x1b[39m` : line
}

export function formatResults(
  results: readonly ViewResult[],
  { withSql = false, withDiff = false } = {},
): string {
  const lines = aligned(results.map((result) => [result.status, display(result), result.reason]))
  const details = ({ diff, sql }: ViewResult): string[] => [
    ...(withDiff && diff ? diff.trimEnd().split('\n').map(printable).map(coloured) : []),
    ...(withSql ? sql.flatMap((statement) => `${statement};`.split('\n').map(printable)) : []),
  ]
  return (
    results
      .flatMap((result, row) => [lines[row], ...details(result).map((line) => `    ${line}`)])
      .join('\n') || NOTHING
  )
}

const COUNTED: Record<ViewResult['status'], string> = {
  CREATED: 'to create',
  UPDATED: 'to update',
  FORCED: 'to drop and recreate',
  FORCE_REQUIRED: 'in need of --force',
  DROPPED: 'to drop',
  ORPHANED: 'orphaned',
  EXISTS: 'up to date',
}

/** Counts the results by status, for a command that only says what would happen. */
export function formatCounts(results: readonly ViewResult[]): string {
  const counts = Object.entries(COUNTED).flatMap(([counted, words]) => {
    const { length } = results.filter(({ status }) => status === counted)
    return length > 0 ? `${length} ${words}` : []
  })
  return `${counts.join(', ') || '0 views'}. Nothing was changed.`
}

function migrationLines(migration: RehearsedMigration): string[] {
  const lists = {
    'Steps aside': migration.steppedAside,
    'Built after the commit': migration.builtAfterCommit,
    'Filled while tables are locked': migration.filledWhileLocked,
  }
  const lines = Object.entries(lists).flatMap(([title, views]) =>
    views.length > 0 ? `${title}: ${views.join(', ')}` : [],
  )
  return [
    migration.name,
    ...(lines.length > 0 ? lines : ['No view has stepped aside.']).map((line) => `  ${line}`),
  ]
}

export function formatRehearsal({ migrations, lockedTables, views, error }: RehearsalReport): string {
  return [
    ...(migrations.length > 0 || error ? migrations.flatMap(migrationLines) : ['No migration is pending.']),
    ...(lockedTables.length > 0 ? [`Tables closed to readers meanwhile: ${lockedTables.join(', ')}`] : []),
    ...(error && views.length === 0 ? [] : ['', formatResults(views, { withDiff: true })]),
  ].join('\n')
}

export function formatGenerated(results: readonly GenerateResult[]): string {
  const detailsOf = ({ file, reason }: GenerateResult): string => [file, reason].filter(Boolean).join(': ')
  const rows = results.map((result) => [result.status, display(result), detailsOf(result)])
  return aligned(rows).join('\n') || 'There is no view without a class.'
}

export function formatRefreshes(results: readonly RefreshResult[]): string {
  const rows = results.map(({ mode, durationMs, changedKeys, ...view }) => [
    mode,
    display(view),
    `${durationMs} ms`,
    changedKeys === undefined ? '' : `${changedKeys} ${changedKeys === 1 ? 'key' : 'keys'} changed`,
  ])
  return aligned(rows).join('\n') || NOTHING
}

/** In the largest unit that leaves at least one, such as 1.5s or 12m. */
function formatDuration(milliseconds: number): string {
  const [unit, size] = Object.entries(DURATION_UNITS)
    .reverse()
    .find(([, ms]) => ms <= milliseconds) ?? ['ms', 1]
  return `${Number((milliseconds / size).toFixed(1))}${unit}`
}

export function formatHealth(views: readonly ViewHealth[]): string {
  if (views.length === 0) return 'No materialized views.'
  const rows = views.map(({ lagMs, maxLagMs, overdue, lastDurationMs, failures, lastError, ...view }) => [
    display(view),
    overdue ? 'OVERDUE' : maxLagMs === null ? '-' : 'fresh',
    lagMs === null ? 'unknown' : formatDuration(lagMs),
    maxLagMs === null ? '-' : formatDuration(maxLagMs),
    lastDurationMs === null ? '-' : formatDuration(lastDurationMs),
    failures ? `${failures} in a row: ${printable(String(lastError))}` : '-',
  ])
  return aligned([['VIEW', 'STATE', 'LAG', 'MAX LAG', 'LAST TOOK', 'FAILURES'], ...rows]).join('\n')
}

function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log(Math.max(1, bytes)) / Math.log(1024)))
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}

function stateOf({ exists, populated, standIn }: ViewStatus): string {
  if (!exists) return 'absent'
  return standIn ? 'stand-in' : populated ? 'ready' : 'empty'
}

function readsOf({ dependencies, incremental }: ViewStatus): string[] {
  const untied = incremental?.untied ?? []
  return [
    ...dependencies.filter((name) => !untied.includes(name)),
    ...untied.map((name) => `${name} (untied)`),
  ]
}

export function formatStatuses(statuses: readonly ViewStatus[]): string {
  if (statuses.length === 0) return NOTHING
  const rows = statuses.map((status) => [
    display(status),
    status.incremental ? 'incremental' : status.kind,
    stateOf(status) +
      (status.incremental ? `, ${status.incremental.pending} pending` : '') +
      (status.view ? '' : ', orphaned'),
    status.size === null ? '-' : formatSize(status.size),
    status.lastRefresh?.toISOString().replace(/\.\d+/, '') ?? '-',
    readsOf(status).join(', ') || '-',
    status.indexes.map(({ name, handMade }) => (handMade ? `${name} (hand-made)` : name)).join(', ') || '-',
  ])
  const advice = statuses.flatMap((status) =>
    status.advice.flatMap(({ text, sql }) => [`${display(status)}: ${text}`, ...(sql ? [`  ${sql};`] : [])]),
  )
  const table = aligned([['VIEW', 'KIND', 'STATE', 'SIZE', 'LAST REFRESH', 'READS', 'INDEXES'], ...rows])
  return [...table, ...(advice.length > 0 ? ['', ...advice.map(printable)] : [])].join('\n')
}

/** Plain views are rounded, materialized ones are cylinders, and whatever else they read is a box. */
export function formatGraph(nodes: readonly GraphNode[]): string {
  const known = new Map(nodes.map((node) => [nodeName(node), node]))
  const names = [...new Set(nodes.flatMap((node) => [...node.dependencies, nodeName(node)]))]
  const ids = new Map(names.map((name, position) => [name, `n${position + 1}`]))
  const shape = (name: string): string => {
    const { kind, handMade } = known.get(name) ?? {}
    const escaped = name.replace(/["#<>&`\n]/g, (character) => `#${character.charCodeAt(0)};`)
    const label = `"${escaped}${handMade ? ' (hand-made)' : ''}"`
    return (
      ids.get(name)! +
      (kind === 'materialized' ? `[(${label})]` : kind === 'view' ? `(${label})` : `[${label}]`)
    )
  }
  const edges = nodes.flatMap((node) =>
    node.dependencies.map((source) => `${ids.get(source)} --> ${ids.get(nodeName(node))}`),
  )
  return ['flowchart LR', ...[...names.map(shape), ...edges].map((line) => `  ${line}`)].join('\n')
}
