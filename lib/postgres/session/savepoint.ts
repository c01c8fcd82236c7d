import type { Client } from 'pg'

/** Undoes `work` if it fails, or if `keep` says no to its result. */
export async function withSavepoint<T>(
  client: Client,
  work: () => Promise<T>,
  keep: (result: T) => boolean = () => true,
): Promise<T> {
  const undo = { text: 'ROLLBACK TO pgviews; RELEASE pgviews' }
  await client.query({ text: 'SAVEPOINT pgviews' })
  let result: T
  try {
    result = await work()
  } catch (error) {
    await client.query(undo).catch(() => {})
    throw error
  }
  await client.query(keep(result) ? { text: 'RELEASE pgviews' } : undo)
  return result
}
