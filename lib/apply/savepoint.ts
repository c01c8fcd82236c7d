import type { Client } from 'pg'

/** Undoes `work` if it fails, or with `keep` off, in any case. */
export async function withSavepoint<T>(client: Client, work: () => Promise<T>, keep = true): Promise<T> {
  const undo = { text: 'ROLLBACK TO pgviews; RELEASE pgviews' }
  await client.query({ text: 'SAVEPOINT pgviews' })
  let result: T
  try {
    result = await work()
  } catch (error) {
    await client.query(undo).catch(() => {})
    throw error
  }
  await client.query(keep ? { text: 'RELEASE pgviews' } : undo)
  return result
}
